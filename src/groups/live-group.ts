import type { Timer } from "../platform/clock.js";
import { hasCode, TidemarkError } from "../platform/errors.js";
import type * as api from "../platform/group-api.js";
import { type Applicant, Group, type GroupEvent, newGroup } from "./group.js";
import { HeldRequests } from "./held-requests.js";
import type { GroupContext } from "./host.js";
import type { Journal } from "./journal.js";
import { metadataFor, noBytes } from "./member.js";
import { OffsetTable } from "./offset-table.js";
import type { GroupRecord, GroupValue } from "./records.js";

export interface LiveGroupOptions {
  readonly groupId: string;
  readonly context: GroupContext;
  readonly journal: Journal;
  /** Told of each change in the memory that the group takes. */
  readonly onResize: (growthBytes: number) => void;
  readonly stored?: { readonly value: GroupValue | undefined; readonly offsets: OffsetTable } | undefined;
}

/** The I/O around one `Group`: it holds the members' requests, keeps the timer and writes the group's records. */
export class LiveGroup {
  readonly groupId: string;
  readonly group: Group;
  readonly offsets: OffsetTable;
  readonly #options: LiveGroupOptions;
  readonly #joins = new HeldRequests<api.Joined>();
  readonly #syncs = new HeldRequests<Buffer>();
  readonly #heartbeats = new HeldRequests<void>();
  #timer: Timer | undefined;
  /** The membership is ahead of the log. Nothing that depends on it is answered until it has been written. */
  #unsaved: boolean;
  #activeAtMs: number;
  #savedIdleMs: number;
  #bytes = { members: 0, offsets: 0 };
  #rebalances = 0;

  constructor(options: LiveGroupOptions) {
    const { groupId, context, stored } = options;
    const nowMs = context.awake.nowMs();
    const initialDelayMs = context.settings.groupInitialRebalanceDelayMs;
    this.groupId = groupId;
    this.group = new Group({ groupId, snapshot: stored?.value ?? newGroup, initialDelayMs, nowMs });
    this.offsets = stored?.offsets ?? new OffsetTable(groupId);
    this.#options = options;
    this.#unsaved = false;
    this.#savedIdleMs = stored?.value?.idleMs ?? 0;
    this.#activeAtMs = nowMs - this.#savedIdleMs;
    this.#resize({ offsets: this.offsets.sizeBytes });
    this.#react();
  }

  /** Begun under this coordinator. */
  get rebalances(): number {
    return this.#rebalances;
  }

  get inUse(): boolean {
    return this.group.roster.size + this.group.roster.pending.size > 0;
  }

  /** How long this coordinator and those before it have seen the group without members or commits. */
  get idleMs(): number {
    return this.group.state === "empty" ? Math.floor(this.#nowMs() - this.#activeAtMs) : 0;
  }

  reserve(applicant: Applicant): void {
    this.group.reserve(applicant, this.#nowMs());
    this.#react();
  }

  join(applicant: Applicant, signal: AbortSignal | undefined): Promise<api.Joined> {
    const { memberId } = applicant.profile;
    this.group.join(applicant, this.#nowMs());
    return this.#hold(this.#joins, { memberId, knowsId: !applicant.first }, signal);
  }

  sync(request: api.SyncRequest, signal: AbortSignal | undefined): Promise<Buffer> {
    this.group.sync(request, this.#nowMs());
    return this.#hold(this.#syncs, { memberId: request.memberId, knowsId: true }, signal);
  }

  async heartbeat(request: api.MemberRef, maxWaitMs: number, signal: AbortSignal | undefined): Promise<void> {
    const { memberId, sessionTimeoutMs } = this.group.heartbeat(request, this.#nowMs()).profile;
    if (!(maxWaitMs > 0)) return;
    const release = (): void => this.#heartbeats.answer(memberId, () => {});
    release();
    // The session runs from the heartbeat's arrival, and the next one must have time to come.
    const timer = this.#options.context.clock.after(Math.min(maxWaitMs, sessionTimeoutMs / 2), release);
    await this.#heartbeats.hold(memberId, { signal }).finally(() => timer.cancel());
  }

  async leave(members: readonly api.MemberName[]): Promise<api.Outcome[]> {
    const outcomes = members.map((name) => {
      try {
        this.group.leave(name, this.#nowMs());
        return undefined;
      } catch (error) {
        if (hasCode(error, "UNKNOWN_MEMBER", "MEMBER_FENCED")) return error;
        throw error;
      }
    });
    this.#react();
    await this.#saved();
    return outcomes;
  }

  /** Appends and applies records of this group's offsets. A commit also ends its idleness. */
  writeOffsets(records: readonly (GroupRecord & { kind: "offset" })[]): void {
    const commits = records.some(({ value }) => value !== undefined);
    if (this.#unsaved || (commits && this.#savedIdleMs > 0)) this.#save(commits ? 0 : this.idleMs);
    this.#options.journal.append(records);
    if (commits) this.#activeAtMs = this.#nowMs();
    for (const record of records) this.offsets.set(record, record.value);
    this.#resize({ offsets: this.offsets.sizeBytes });
  }

  /** Writes what an earlier attempt could not, and the idle time once it has grown by `idleStepMs`. */
  checkpoint(idleStepMs: number): void {
    if (this.#unsaved || this.idleMs - this.#savedIdleMs >= idleStepMs) this.#save(this.idleMs);
  }

  /** Appends the tombstones of all that the group has. */
  erase(): void {
    const { groupId } = this;
    const offsets = this.offsets.all.map((entry) => ({ ...entry, kind: "offset", groupId, value: undefined }) as const);
    this.#options.journal.append([...offsets, { kind: "group", groupId, value: undefined }]);
    this.close();
  }

  describe(): api.GroupDescription {
    const { state, generation, protocolType, protocolName, members } = this.group.snapshot();
    const describeMember = (member: (typeof members)[number]): api.MemberDescription => ({
      memberId: member.memberId,
      instanceId: member.instanceId,
      clientId: member.clientId,
      clientHost: member.clientHost,
      metadata: state === "stable" ? metadataFor(member, protocolName) : noBytes,
      assignment: member.assignment,
    });
    const { groupId } = this;
    return { groupId, state, generation, protocolType, protocolName, members: members.map(describeMember) };
  }

  close(): void {
    this.#timer?.cancel();
    this.#resize({ members: 0, offsets: 0 });
    for (const held of [this.#joins, this.#syncs, this.#heartbeats]) {
      held.refuseAll(() => this.#options.journal.deposed());
    }
  }

  #hold<Answer>(
    held: HeldRequests<Answer>,
    member: { memberId: string; knowsId: boolean },
    signal: AbortSignal | undefined,
  ): Promise<Answer> {
    // The member has given up on any earlier request, whose abort must not be taken for this one's.
    for (const each of [this.#joins, this.#syncs]) each.refuse(member.memberId, () => this.group.rebalancing());
    const onAbort = (): void => {
      this.group.abandon(member, this.#nowMs());
      this.#react();
    };
    const answer = held.hold(member.memberId, { signal, onAbort });
    this.#react();
    return answer;
  }

  /** Acts on what the state machine has decided. */
  #react(): void {
    const events = this.group.takeEvents();
    if (events.some(({ kind }) => kind === "changed")) {
      this.#unsaved = true;
      this.#activeAtMs = this.#nowMs();
    }
    const saved = events.some(({ kind }) => kind === "joined" || kind === "synced") ? this.#saved() : undefined;
    // Each answer that waits for it reports its failure, but there may be none left.
    saved?.catch(unlessRefusal);
    for (const event of events) this.#handle(event, saved ?? Promise.resolve());
    try {
      if (this.#unsaved) this.#save(this.idleMs);
    } catch (error) {
      unlessRefusal(error);
    }
    this.#resize({ members: this.group.roster.sizeBytes });
    this.#arm();
  }

  #handle(event: GroupEvent, saved: Promise<void>): void {
    const { logger } = this.#options.context;
    const group = this.groupId;
    if (event.kind === "joined") this.#joins.answer(event.memberId, () => saved.then(() => event.result));
    else if (event.kind === "synced") this.#syncs.answer(event.memberId, () => saved.then(() => event.assignment));
    else if (event.kind === "removed") {
      logger.info({ group, member: event.memberId, reason: event.reason }, "removed a member from its group");
      for (const held of [this.#joins, this.#syncs, this.#heartbeats]) held.refuse(event.memberId, () => event.error);
    } else if (event.kind === "rebalancing") {
      this.#rebalances++;
      logger.info({ group, reason: event.reason }, "group is rebalancing");
      for (const held of [this.#syncs, this.#heartbeats]) held.refuseAll(() => this.group.rebalancing());
    } else if (event.kind === "settled") {
      const { generation, protocolName, members } = this.group.snapshot();
      logger.info({ group, generation, protocol: protocolName, members: members.length }, "group is stable");
    }
  }

  /** Resolves once the membership as it is now is committed, and is known to be the newest. */
  async #saved(): Promise<void> {
    if (this.#unsaved) this.#save(this.idleMs);
    await this.#options.journal.current();
  }

  #save(idleMs: number): void {
    const value = { ...this.group.snapshot(), idleMs };
    this.#options.journal.append([{ kind: "group", groupId: this.groupId, value }]);
    this.#unsaved = false;
    this.#savedIdleMs = idleMs;
  }

  /** A heartbeat only moves a deadline away, so the timer may fire early but never late. */
  #arm(): void {
    this.#timer?.cancel();
    const delayMs = this.group.nextDeadlineMs() - this.#nowMs();
    if (delayMs === Infinity) return;
    this.#timer = this.#options.context.clock.after(Math.max(1, delayMs), () => {
      this.group.tick(this.#nowMs());
      this.#react();
    });
  }

  #resize(change: { members?: number; offsets?: number }): void {
    const before = this.#bytes;
    this.#bytes = { ...before, ...change };
    this.#options.onResize(this.#bytes.members + this.#bytes.offsets - before.members - before.offsets);
  }

  #nowMs(): number {
    return this.#options.context.awake.nowMs();
  }
}

/** For a write that nobody waits for, and that is tried again later. */
export function unlessRefusal(error: unknown): void {
  if (!(error instanceof TidemarkError)) throw error;
}
