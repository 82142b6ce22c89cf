import { hasCode, TidemarkError } from "../../platform/errors.js";
import type { GroupApi, MemberRef, TopicPartition } from "../../platform/group-api.js";
import { shown } from "../arguments.js";
import { isTransient } from "../retry-policy.js";
import { type Coordinator, isCoordinatorTrouble } from "./coordinator.js";
import type { Holding } from "./holding.js";
import { inRequests, keyOf } from "./partitions.js";

interface CommitterParts {
  readonly coordinator: Coordinator;
  readonly holdings: () => Holding[];
  readonly member: () => MemberRef | undefined;
  readonly signal: AbortSignal;
}

/** Whether the member gets over it: the rebalance ends, or the heartbeat finds that the partitions are lost. */
export function isPassing(error: unknown): error is TidemarkError {
  if (!(error instanceof TidemarkError)) return false;
  return isCoordinatorTrouble(error) || hasCode(error, "REBALANCE_IN_PROGRESS", "STALE_GENERATION", "UNKNOWN_MEMBER");
}

export function notHeld(groupId: string, partition: TopicPartition): TidemarkError {
  const reason = `The offset of ${keyOf(partition)} was not committed, because this member of group ${shown(groupId)} no longer has the partition. Its next reader starts at the last commit.`;
  return new TidemarkError("STALE_GENERATION", reason);
}

/** Sends the offsets that are wanted, one request at a time, so that an older offset does not overtake a newer. */
export class Committer {
  readonly #parts: CommitterParts;
  #running: Promise<unknown> = Promise.resolve();
  /** The round that has yet to begin. Everyone who asks meanwhile shares it. */
  #next: Promise<void> | undefined;
  #sending: { readonly holdings: readonly Holding[]; readonly cancel: AbortController } | undefined;

  constructor(parts: CommitterParts) {
    this.#parts = parts;
  }

  /** Resolves once what is wanted now for these partitions is committed. */
  async commit(holdings: readonly Holding[]): Promise<void> {
    const due = holdings.filter(isDue).map((holding) => ({ holding, offset: holding.wanted?.offset ?? -1 }));
    if (due.length === 0) return;
    if (this.#next === undefined) {
      this.#next = this.#running.then(() => {
        this.#next = undefined;
        return this.#round();
      });
      this.#running = this.#next.catch(() => {});
    }
    await this.#next;
    const lost = due.find(({ holding, offset }) => holding.released && (holding.committed?.offset ?? -1) < offset);
    if (lost !== undefined) throw notHeld(this.#parts.coordinator.groupId, lost.holding);
  }

  /** A request for partitions that are all lost would only hold up the next join. */
  dropReleased(): void {
    if (this.#sending?.holdings.every(isReleased)) this.#sending.cancel.abort("released");
  }

  async #round(): Promise<void> {
    const { coordinator, holdings, signal } = this.#parts;
    for (const some of inRequests(holdings().filter(isDue))) {
      if (some.every(isReleased)) continue;
      // A coordinator that trails may not know the topic yet. If it is really gone, the metadata soon says so.
      const alsoRetries = (error: TidemarkError): boolean =>
        isPassing(error) || (isTransient(error) && some.every(({ source }) => source.gone === undefined));
      const cancel = new AbortController();
      const giveUp = (): void => cancel.abort(signal.reason);
      if (signal.aborted) giveUp();
      signal.addEventListener("abort", giveUp);
      this.#sending = { holdings: some, cancel };
      try {
        const call = { what: "Committing offsets for", signal: cancel.signal, alsoRetries };
        await coordinator.call(call, (groups) => this.#send(groups, some));
      } catch (error) {
        if (!some.every(isReleased)) throw error;
      } finally {
        signal.removeEventListener("abort", giveUp);
        this.#sending = undefined;
      }
    }
  }

  /** The generation and the partitions are read together, so no offset is sent under a generation that lacks it. */
  async #send(groups: GroupApi, holdings: readonly Holding[]): Promise<void> {
    const member = this.#parts.member();
    const sent = holdings.flatMap((holding) => {
      const { wanted, released, source } = holding;
      return wanted && isDue(holding) && !released && !source.gone ? [{ holding, mark: wanted }] : [];
    });
    if (member === undefined || sent.length === 0) return;
    const offsets = sent.map(({ holding, mark }) => ({
      ...holding.name,
      topicId: holding.source.info.id,
      offset: mark.offset,
      leaderEpoch: mark.lastEpoch ?? -1,
      metadata: "",
    }));
    const outcomes = await groups.commitOffsets({ ...member, offsets });
    for (const [index, { holding, mark }] of sent.entries()) {
      if (outcomes[index] === undefined) holding.committed = mark;
    }
    const failure = outcomes.find((outcome) => outcome !== undefined);
    if (failure !== undefined) throw failure;
  }
}

function isReleased({ released }: Holding): boolean {
  return released;
}

function isDue({ wanted, committed }: Holding): boolean {
  return wanted !== undefined && wanted !== committed;
}
