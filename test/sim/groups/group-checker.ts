import { isUncertain, TidemarkError } from "../../../src/platform/errors.js";
import type * as api from "../../../src/platform/group-api.js";
import { GenerationHistory } from "./generation-history.js";
import { OffsetHistory, type OffsetWrite } from "./offset-history.js";
import { type Span, Timeline } from "./timeline.js";

/** What the checker may see of the broker whose answers it judges. */
export interface Witness {
  readonly name: string;
  isLive(): boolean;
  /** In this broker's own view. */
  topicId(topic: string): string | undefined;
  note(line: () => string): void;
}

interface Place extends api.TopicPartition {
  readonly topicId: string | undefined;
}

interface Register extends Place {
  readonly history: OffsetHistory;
}

type Attempt = { readonly history: OffsetHistory; readonly write: OffsetWrite };

/**
 * Sees each group call as a broker takes and answers it, and throws a `Violation` at the answer that breaks a promise.
 * It tells commits apart by putting a serial number in their metadata.
 */
export class GroupChecker {
  /** The last commit that each member sent in each generation, for whoever wants to send it again too late. */
  readonly lastCommits = new Map<string, api.CommitRequest>();
  readonly #timeline = new Timeline();
  readonly #generations = new Map<string, GenerationHistory>();
  readonly #registers = new Map<string, Map<string, Register>>();
  /** Every deletion of a whole group, which also bears on partitions that are first committed while it is under way. */
  readonly #deletions: { groupId: string; span: Span; attempts: Attempt[] }[] = [];
  readonly #topicExists: (topicId: string) => boolean;
  #serial = 0;
  #acknowledged = 0;

  constructor(topicExists: (topicId: string) => boolean) {
    this.#topicExists = topicExists;
  }

  get totals(): { commits: number; generations: number } {
    const generations = [...this.#generations.values()].reduce((sum, { count }) => sum + count, 0);
    return { commits: this.#acknowledged, generations };
  }

  isStale(member: api.MemberRef): boolean {
    return this.#generationsOf(member).staleness(member, { start: Number.POSITIVE_INFINITY }) !== undefined;
  }

  watch(groups: api.GroupApi, witness: Witness): api.GroupApi {
    const { name } = witness;
    return {
      findCoordinator: (request) => groups.findCoordinator(request),
      heartbeat: (request, signal) => groups.heartbeat(request, signal),
      list: () => groups.list(),
      describe: (request) => groups.describe(request),
      join: (request, signal) => {
        const span = this.#timeline.begin();
        return this.#follow(witness, span, ["join", request], groups.join(request, signal), (result) => {
          if (result.joined) this.#generationsOf(request).joined(span, name, request, result);
        });
      },
      sync: (request, signal) => {
        const span = this.#timeline.begin();
        this.#generationsOf(request).proposed(request);
        return this.#follow(witness, span, ["sync", request], groups.sync(request, signal), ({ assignment }) =>
          this.#generationsOf(request).synced(span, name, request, assignment),
        );
      },
      leave: (request) => {
        const span = this.#timeline.begin();
        return this.#follow(witness, span, ["leave", request], groups.leave(request), (outcomes) => {
          const gone = request.members.filter((_, index) => outcomes[index] === undefined);
          for (const { memberId } of gone) this.#generationsOf(request).left(span, memberId);
        });
      },
      commitOffsets: (request) => this.#commit(groups, witness, request),
      fetchOffsets: (request) => this.#fetch(groups, witness, request),
      deleteOffsets: (request) => {
        const span = this.#timeline.begin();
        const attempts = request.partitions.map((target) =>
          attempt(this.#register(request, { ...target, topicId: witness.topicId(target.topic) }), span),
        );
        const answer = groups.deleteOffsets(request);
        return this.#write(witness, span, ["deleteOffsets", request], attempts, answer);
      },
      delete: async (request) => {
        const span = this.#timeline.begin();
        const attempts = [...this.#registersOf(request).values()].map((register) => attempt(register, span));
        this.#deletions.push({ groupId: request.groupId, span, attempts });
        const answer = groups.delete(request).then((): api.Outcome[] => []);
        await this.#write(witness, span, ["delete", request], attempts, answer);
      },
    };
  }

  async #commit(groups: api.GroupApi, witness: Witness, sent: api.CommitRequest): Promise<api.Outcome[]> {
    const span = this.#timeline.begin();
    const offsets = sent.offsets.map((each) => ({ ...each, metadata: `c${++this.#serial}` }));
    const request = { ...sent, offsets };
    if (sent.generation >= 0) this.lastCommits.set(`${sent.memberId}/${sent.generation}`, sent);
    const attempts = offsets.map(({ topic, partition, topicId = witness.topicId(topic), metadata: tag, offset }) =>
      attempt(this.#register(request, { topic, partition, topicId }), span, { tag, offset }),
    );
    const outcomes = await this.#write(witness, span, ["commit", request], attempts, groups.commitOffsets(request));
    if (witness.isLive() && outcomes.includes(undefined)) {
      this.#acknowledged++;
      this.#generationsOf(request).committed(span, witness.name, request);
    }
    return outcomes;
  }

  #fetch(
    groups: api.GroupApi,
    witness: Witness,
    request: Parameters<api.GroupApi["fetchOffsets"]>[0],
  ): Promise<api.CommittedOffset[]> {
    const span = this.#timeline.begin();
    const known = [...this.#registersOf(request).values()];
    const asked = request.partitions ?? known;
    const places = asked.map(({ topic, partition }) => ({ topic, partition, topicId: witness.topicId(topic) }));
    return this.#follow(witness, span, ["fetchOffsets", request], groups.fetchOffsets(request), (offsets) => {
      for (const place of places) {
        // While a topic is being replaced, the answer may be about either.
        if (place.topicId !== witness.topicId(place.topic) || !this.#topicExists(place.topicId ?? "")) continue;
        const found = offsets.find(({ topic, partition }) => topic === place.topic && partition === place.partition);
        const value = found && { tag: found.metadata, offset: found.offset };
        this.#register(request, place).history.read(span, witness.name, value);
      }
    });
  }

  /** An attempt without an outcome of its own shares that of the call. */
  #write(
    witness: Witness,
    span: Span,
    call: [string, object],
    attempts: readonly Attempt[],
    answer: Promise<api.Outcome[]>,
  ): Promise<api.Outcome[]> {
    const answered = (outcomes: readonly api.Outcome[]): void => {
      for (const [index, { history, write }] of attempts.entries()) {
        if (outcomes[index] === undefined) history.acknowledged(write);
        else history.refused(write);
      }
    };
    return this.#follow(witness, span, call, answer, answered, (error) => {
      if (!isUncertain(error.code)) for (const { history, write } of attempts) history.refused(write);
    });
  }

  async #follow<Result>(
    witness: Witness,
    span: Span,
    [method, request]: [string, object],
    answer: Promise<Result>,
    answered: (result: Result) => void,
    rejected?: (error: TidemarkError) => void,
  ): Promise<Result> {
    const finish = (outcome: unknown): boolean => {
      if (!witness.isLive()) return false;
      this.#timeline.finish(span);
      witness.note(() => `${method} ${show(request)}: ${show(outcome)}`);
      return true;
    };
    const result = await answer.catch((error: unknown) => {
      if (error instanceof TidemarkError && finish(error)) rejected?.(error);
      throw error;
    });
    if (finish(result)) answered(result);
    return result;
  }

  #generationsOf({ groupId }: api.GroupRef): GenerationHistory {
    const history = this.#generations.get(groupId) ?? new GenerationHistory(groupId);
    this.#generations.set(groupId, history);
    return history;
  }

  #registersOf({ groupId }: api.GroupRef): Map<string, Register> {
    const registers = this.#registers.get(groupId) ?? new Map<string, Register>();
    this.#registers.set(groupId, registers);
    return registers;
  }

  #register(group: api.GroupRef, place: Place): Register {
    const key = `${place.topicId}/${place.partition}`;
    const known = this.#registersOf(group).get(key);
    if (known !== undefined) return known;
    const register = { ...place, history: new OffsetHistory(`${place.topic}/${place.partition} in ${group.groupId}`) };
    this.#registersOf(group).set(key, register);
    for (const { groupId, span, attempts } of this.#deletions) {
      if (groupId === group.groupId && !Number.isFinite(span.end)) attempts.push(attempt(register, span));
    }
    return register;
  }
}

function attempt({ history }: Register, span: Span, commit?: { tag: string; offset: number }): Attempt {
  return { history, write: history.write(span, commit) };
}

const unshown = new Set(["protocols", "clientId", "clientHost", "protocolType", "committedAtMs", "topicId"]);

function show(value: unknown): string {
  return JSON.stringify(value, function (this: Record<string, unknown>, key, shown: unknown) {
    const raw = this[key];
    if (unshown.has(key)) return undefined;
    if (raw instanceof TidemarkError) return raw.code;
    return Buffer.isBuffer(raw) ? `${raw.length} bytes` : shown;
  });
}
