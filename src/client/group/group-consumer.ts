import { setMaxListeners } from "node:events";
import type { Timer } from "../../platform/clock.js";
import { hasCode, TidemarkError } from "../../platform/errors.js";
import type { TopicPartition } from "../../platform/group-api.js";
import type { GroupConsumer, Handled } from "../api.js";
import { invalid, isCount, maxInt32, shown } from "../arguments.js";
import type { Cluster } from "../cluster.js";
import { type Chunk, type Jump, recordsOf } from "../cursor.js";
import { type Deferred, deferred } from "../deferred.js";
import { iteratorOf, type Step } from "../iteration.js";
import type { Offsets } from "../offsets.js";
import type { CallOptions } from "../options.js";
import { Prefetcher } from "../prefetcher.js";
import type { ConsumerRecord } from "../records.js";
import { clientClosed } from "../retry-policy.js";
import { unlessAborted } from "../signals.js";
import { notHeld } from "./committer.js";
import { Coordinator } from "./coordinator.js";
import type { GroupPlan } from "./group-plan.js";
import { Hand } from "./hand.js";
import { Holdings } from "./holdings.js";
import { Hooks } from "./hooks.js";
import { Membership } from "./membership.js";

/** Records that are already fetched need no I/O, so without a turn of the event loop no heartbeat would leave. */
const turnEveryMs = 20;
const settleCheckMs = 100;

/** The loop over a member's partitions, and the member's life from its first join to its leave. */
export class MemberConsumer implements GroupConsumer {
  readonly #cluster: Cluster;
  readonly #plan: GroupPlan;
  readonly #running: Set<MemberConsumer>;
  readonly #prefetcher: Prefetcher;
  readonly #hooks: Hooks;
  readonly #hand: Hand;
  readonly #holdings: Holdings;
  readonly #membership: Membership;
  /** Ends whatever is still being sent. */
  readonly #over = new AbortController();
  #starting: Promise<void> | undefined;
  #closing: Promise<void> | undefined;
  #stopListening: (() => void) | undefined;
  #news: Deferred | undefined;
  #recheck: Timer | undefined;
  #stopped = false;
  /** What the loop throws, once. */
  #failure: { readonly error: unknown } | undefined;
  #reported = false;
  #nextTurnMs = 0;
  #caughtUp: { readonly generation: number | undefined; readonly sinceMs: number } | undefined;

  /** `running` holds the consumer from its start until it has left. */
  constructor(cluster: Cluster, offsets: Offsets, plan: GroupPlan, running: Set<MemberConsumer>) {
    this.#cluster = cluster;
    this.#plan = plan;
    this.#running = running;
    const { signal } = this.#over;
    setMaxListeners(0, signal);
    const onNews = (): void => this.#wake();
    const onFailure = (error: unknown): void => this.#fail(error);
    const coordinator = new Coordinator(cluster, plan.groupId);
    this.#prefetcher = new Prefetcher(cluster, plan, onNews);
    this.#hooks = new Hooks(cluster.clock, plan.hooks, plan.rebalanceTimeoutMs, onFailure);
    this.#hand = new Hand(cluster.clock, plan.rebalanceTimeoutMs);
    this.#holdings = new Holdings({
      ...{ cluster, offsets, coordinator, plan, signal, onNews, onFailure },
      prefetcher: this.#prefetcher,
      hooks: this.#hooks,
      member: () => this.#membership.member,
      bodyLetsGo: (holdings) => this.#hand.freeOf(holdings),
    });
    this.#membership = new Membership({ cluster, coordinator, plan, owner: this.#holdings, onFailure });
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<ConsumerRecord> {
    return this.#iterator(() => this.#hand.takeOne());
  }

  batches(): AsyncIterable<readonly ConsumerRecord[]> {
    return this.#iterator(() => this.#hand.takeRest());
  }

  async start(): Promise<void> {
    this.#begin();
    while (!this.#stopped && !this.#holdings.open) await this.#nextNews();
    if (this.#failure !== undefined) throw this.#failure.error;
  }

  assignment(): TopicPartition[] {
    return this.#holdings.owned();
  }

  async commit(handled?: Handled | readonly Handled[], { signal }: CallOptions = {}): Promise<void> {
    const holdings = this.#holdings;
    const marks = (handled === undefined ? [] : [handled].flat()).map((record) => {
      checkHandled(record);
      const holding = holdings.find(record);
      if (holding?.cursor === undefined) throw notHeld(this.#plan.groupId, record);
      return { holding, mark: { offset: record.offset + 1, lastEpoch: record.leaderEpoch } };
    });
    for (const { holding, mark } of marks) holding.want(mark);
    if (handled === undefined && this.#over.signal.aborted) {
      throw new TidemarkError("CLOSED", `The consumer has left group ${shown(this.#plan.groupId)}, and cannot commit.`);
    }
    if (handled === undefined) for (const holding of holdings.all) holding.wantFinished();
    const chosen = handled === undefined ? holdings.all : [...new Set(marks.map(({ holding }) => holding))];
    await unlessAborted(holdings.commit(chosen), "The commit", signal);
  }

  stop(): void {
    this.#stopped = true;
    this.#prefetcher.close();
    this.#wake();
    // Otherwise the loop's next step does it, once the body has finished with its record.
    if (this.#hand.empty) this.close().catch(() => {});
  }

  close({ signal }: CallOptions = {}): Promise<void> {
    this.#closing ??= this.#leave();
    if (signal === undefined) return this.#closing;
    const giveUp = (): void => this.#over.abort(signal.reason);
    if (signal.aborted) giveUp();
    signal.addEventListener("abort", giveUp);
    return this.#closing.finally(() => signal.removeEventListener("abort", giveUp));
  }

  /** Closing the client is how a follower ends. Any other consumer would seem to have read everything. */
  closeWithClient(options?: CallOptions): Promise<void> {
    if (!this.#plan.follow && !this.#stopped) this.#failure ??= { error: clientClosed() };
    return this.close(options);
  }

  #iterator<T>(take: () => T | undefined): AsyncIterableIterator<T> {
    const { clock } = this.#cluster;
    const next = (): Step<T> => {
      this.#hand.finish();
      const value = this.#stopped || clock.nowMs() >= this.#nextTurnMs ? undefined : take();
      return value === undefined ? this.#refillThen(take) : Promise.resolve({ done: false, value });
    };
    // A `break` and a throw look the same from here, so the record in hand does not count as finished.
    return iteratorOf(next, () => this.#endLoop((error) => !isInterruption(error)));
  }

  async #refillThen<T>(take: () => T | undefined): Step<T> {
    const { clock } = this.#cluster;
    this.#begin();
    while (!this.#stopped) {
      if (clock.nowMs() >= this.#nextTurnMs) {
        await new Promise<void>((resolve) => clock.soon(resolve));
        this.#nextTurnMs = clock.nowMs() + turnEveryMs;
        if (this.#stopped) break;
      }
      const value = take();
      if (value !== undefined) return { done: false, value };
      try {
        const waiting = this.#refill();
        if (waiting !== undefined) await waiting;
      } catch (error) {
        if (!this.#stopped) this.#fail(error);
      }
    }
    await this.#endLoop(() => true);
    return { done: true, value: undefined };
  }

  /** Leaves, and throws what went wrong, once. A last commit that failed matters more than an interruption. */
  async #endLoop(matters: (error: unknown) => boolean): Promise<void> {
    await this.close().catch((error: unknown) => {
      if (this.#failure === undefined || isInterruption(this.#failure.error)) this.#failure = { error };
    });
    const failure = this.#reported ? undefined : this.#failure;
    this.#reported = true;
    if (failure !== undefined && matters(failure.error)) throw failure.error;
  }

  /** Loads the next batch, or gives something to wait for. */
  #refill(): Promise<void> | undefined {
    const queued = this.#prefetcher.take();
    if (queued !== undefined) return "bytes" in queued ? this.#load(queued) : this.#jump(queued);
    if (this.#prefetcher.failure !== undefined) throw this.#prefetcher.failure;
    const caughtUp = !this.#plan.follow && this.#holdings.open && this.#prefetcher.finished;
    return caughtUp ? this.#stopIfSettled() : this.#nextNews();
  }

  #load(chunk: Chunk): undefined {
    const holding = this.#holdings.holdingOf(chunk.cursor);
    if (holding !== undefined) this.#hand.load(holding, chunk, recordsOf(chunk));
  }

  async #jump({ cursor, from, to, error }: Jump): Promise<void> {
    const holding = this.#holdings.holdingOf(cursor);
    if (holding === undefined) return;
    await this.#hooks.run("onReset", () => ({ ...holding.name, from, to, error }));
    // A hook that throws refuses the move, so it must not be committed.
    if (this.#failure === undefined) holding.moveTo({ offset: to, lastEpoch: undefined });
  }

  /** In the middle of a rebalance, partitions may yet be on their way to this member. */
  async #stopIfSettled(): Promise<void> {
    const { clock } = this.#cluster;
    const membership = this.#membership;
    const generation = membership.member?.generation;
    if (this.#caughtUp === undefined || this.#caughtUp.generation !== generation) {
      this.#caughtUp = { generation, sinceMs: clock.nowMs() };
    }
    // Another client's assignor may leave partitions out for good.
    const overdue = clock.nowMs() - this.#caughtUp.sinceMs >= this.#plan.rebalanceTimeoutMs;
    const settled = !membership.rebalancing && (overdue || (await membership.allAssigned()));
    if (settled && !membership.rebalancing && membership.member?.generation === generation) return this.stop();
    if (this.#stopped) return;
    this.#recheck = clock.after(settleCheckMs, () => this.#wake());
    await this.#nextNews();
  }

  #begin(): void {
    if (this.#stopped) return;
    this.#starting ??= this.#lookUpAndJoin().catch((error: unknown) => {
      if (!this.#stopped) this.#fail(error);
    });
  }

  async #lookUpAndJoin(): Promise<void> {
    const { signal, groupId, topics, unavailableTimeoutMs: timeoutMs } = this.#plan;
    const interruption = (): unknown => this.#cluster.interruption(`Reading in group ${shown(groupId)}`, signal);
    if (interruption() !== undefined) throw interruption();
    this.#running.add(this);
    this.#stopListening = this.#cluster.onInterrupt(signal, () => this.#fail(interruption()));
    const patience = { signal: this.#over.signal, timeoutMs };
    const found = await Promise.all(topics.map((name) => this.#cluster.lookUp(name, patience)));
    if (this.#stopped) return;
    this.#holdings.start(found);
    this.#membership.start(found);
  }

  async #leave(): Promise<void> {
    this.#stopped = true;
    this.#prefetcher.close();
    this.#hand.drop();
    this.#wake();
    // Not before `#closing` is set: what follows may fail, which closes.
    await undefined;
    try {
      // The member takes part in rebalances until this is done, as a commit needs the group's current generation.
      await this.#holdings.close();
    } finally {
      await this.#membership.leave(this.#over.signal);
      this.#over.abort("closed");
      this.#stopListening?.();
      this.#running.delete(this);
      await this.#hooks.idle;
    }
  }

  #fail(error: unknown): void {
    this.#failure ??= { error };
    this.stop();
  }

  #nextNews(): Promise<void> {
    this.#news ??= deferred();
    return this.#news.promise;
  }

  #wake(): void {
    this.#recheck?.cancel();
    this.#news?.resolve();
    this.#news = undefined;
  }
}

function isInterruption(error: unknown): boolean {
  return hasCode(error, "ABORTED", "CLOSED");
}

function checkHandled(record: Handled): void {
  const { topic, partition, offset, leaderEpoch = 0 } = record ?? {};
  const fits = [partition, offset, leaderEpoch].every(isCount) && leaderEpoch <= maxInt32;
  if (typeof topic !== "string" || !fits) throw invalid("What to commit", record, "a record, or an array of records");
}
