import type { FetchPosition, FetchResult } from "../platform/broker-api.js";
import type { Timer } from "../platform/clock.js";
import { TidemarkError } from "../platform/errors.js";
import type { Cluster } from "./cluster.js";
import { leaderless, nameOf } from "./cluster-view.js";
import type { ReadPlan } from "./consume-plan.js";
import type { Chunk, Cursor, Jump } from "./cursor.js";
import { superseded } from "./offsets.js";
import { asTidemarkError, backoffMs } from "./retry-policy.js";

/** One long poll. */
interface Poll {
  readonly leader: number;
  readonly cursors: readonly [Cursor, ...Cursor[]];
  readonly positions: readonly FetchPosition[];
  readonly startedMs: number;
  readonly cancel: AbortController;
}

/** Short enough that a leader's silence is noticed before the cluster has replaced it. */
const longPollMs = 1000;

/** A jump holds an error and its stack, and counts so that the queue stays bounded. */
function weightOf(queued: Chunk | Jump): number {
  return "bytes" in queued ? queued.bytes.length : 1024;
}

/**
 * Keeps one fetch open at each leader, and queues what arrives. It starts none while `fetchBytes` are queued, so it
 * holds at most that much plus one answer per broker.
 */
export class Prefetcher {
  readonly #cluster: Cluster;
  readonly #plan: ReadPlan;
  readonly #onNews: () => void;
  /** Cursors that want a fetch and are in none. Those that were last given records are at the back. */
  readonly #idle = new Set<Cursor>();
  readonly #polls = new Map<number, Poll>();
  readonly #pauses = new Map<Cursor, Timer>();
  /** A queue in two stacks, as `shift` is slow on a long array. */
  #incoming: (Chunk | Jump)[] = [];
  #outgoing: (Chunk | Jump)[] = [];
  #queuedBytes = 0;
  #pumpScheduled = false;
  #stopped = false;
  #failure: TidemarkError | undefined;

  constructor(cluster: Cluster, plan: ReadPlan, onNews: () => void) {
    this.#cluster = cluster;
    this.#plan = plan;
    this.#onNews = onNews;
  }

  /** No cursor has more to fetch. */
  get finished(): boolean {
    return this.#idle.size + this.#polls.size + this.#pauses.size === 0;
  }

  /** What ended the fetching. The chunks that are queued came before it. */
  get failure(): TidemarkError | undefined {
    return this.#failure;
  }

  add(cursor: Cursor): void {
    if (this.#stopped || cursor.finished) return;
    this.#idle.add(cursor);
    if (this.#pumpScheduled) return;
    this.#pumpScheduled = true;
    this.#cluster.clock.soon(() => {
      this.#pumpScheduled = false;
      this.#pump();
    });
  }

  /** Forgets these cursors and what is queued for them. */
  remove(cursors: readonly Cursor[]): void {
    for (const cursor of cursors) {
      cursor.removed = true;
      this.#idle.delete(cursor);
      this.#pauses.get(cursor)?.cancel();
      this.#pauses.delete(cursor);
    }
    for (const poll of this.#polls.values()) if (poll.cursors.every((cursor) => cursor.removed)) poll.cancel.abort();
    this.#incoming = this.#incoming.filter(({ cursor }) => !cursor.removed);
    this.#outgoing = this.#outgoing.filter(({ cursor }) => !cursor.removed);
    this.#queuedBytes = [...this.#incoming, ...this.#outgoing].reduce((sum, queued) => sum + weightOf(queued), 0);
    this.#pump();
  }

  take(): Chunk | Jump | undefined {
    if (this.#outgoing.length === 0) [this.#outgoing, this.#incoming] = [this.#incoming.reverse(), this.#outgoing];
    const chunk = this.#outgoing.pop();
    if (chunk === undefined) return undefined;
    const wasFull = this.#full;
    this.#queuedBytes -= weightOf(chunk);
    if (wasFull) this.#pump();
    return chunk;
  }

  fail(error: TidemarkError): void {
    if (this.#stopped) return;
    this.#failure = error;
    this.#stopFetching();
    this.#onNews();
  }

  close(): void {
    this.#stopFetching();
    this.#incoming = [];
    this.#outgoing = [];
  }

  get #full(): boolean {
    return this.#queuedBytes >= this.#plan.fetchBytes;
  }

  #stopFetching(): void {
    this.#stopped = true;
    for (const poll of this.#polls.values()) poll.cancel.abort();
    for (const pause of this.#pauses.values()) pause.cancel();
    this.#polls.clear();
    this.#pauses.clear();
    this.#idle.clear();
  }

  #pump(): void {
    if (this.#full) return;
    const byLeader = new Map<number, [Cursor, ...Cursor[]]>();
    for (const cursor of [...this.#idle]) {
      const { leader, topic } = cursor.route;
      const open = leader === undefined ? undefined : this.#polls.get(leader);
      if (open !== undefined) {
        // The cursor should not sit out a long poll that does not cover it. Aborted, that poll is answered at once.
        open.cancel.abort();
        continue;
      }
      this.#idle.delete(cursor);
      if (topic.gone !== undefined) this.fail(topic.gone);
      else if (leader === undefined) this.#retryLater(cursor, leaderless(cursor.route));
      else if (byLeader.get(leader)?.push(cursor) === undefined) byLeader.set(leader, [cursor]);
    }
    if (!this.#stopped) for (const [leader, cursors] of byLeader) this.#fetch(leader, cursors);
  }

  #fetch(leader: number, cursors: Poll["cursors"]): void {
    const { clock, leaders, settings } = this.#cluster;
    const { fetchBytes, unavailableTimeoutMs } = this.#plan;
    const positions = cursors.map((cursor) => cursor.request(fetchBytes));
    const poll = { leader, cursors, positions, startedMs: clock.nowMs(), cancel: new AbortController() };
    const maxWaitMs = cursors.some((cursor) => cursor.atEnd) ? 0 : Math.min(longPollMs, unavailableTimeoutMs);
    const timeoutMs = maxWaitMs + Math.min(settings.requestTimeoutMs, Math.max(unavailableTimeoutMs, longPollMs));
    const request = { partitions: positions, minBytes: 1, maxBytes: fetchBytes, maxWaitMs };
    const [first, ...rest] = cursors;
    this.#polls.set(leader, poll);
    leaders
      .call([first.route, ...rest.map((cursor) => cursor.route)], { timeoutMs, expectedWaitMs: maxWaitMs }, (broker) =>
        broker.fetch(request, poll.cancel.signal),
      )
      .then(
        (results) => this.#answered(poll, results),
        (thrown: unknown) => {
          const { code, reason } = asTidemarkError(thrown);
          // Without its details: a hint in them would be about one partition and not about each.
          const error = new TidemarkError(code, reason, {}, { cause: thrown });
          this.#answered(poll, new Array(cursors.length).fill({ error }));
          poll.cancel.abort();
        },
      );
  }

  #answered(poll: Poll, results: readonly FetchResult[]): void {
    if (this.#polls.get(poll.leader) !== poll) return;
    this.#polls.delete(poll.leader);
    const durationMs = this.#cluster.clock.nowMs() - poll.startedMs;
    const waitedInVain =
      !poll.cancel.signal.aborted &&
      results.every((result) => result.error === undefined && result.batches.length === 0);
    const served: Cursor[] = [];
    const failed: [Cursor, TidemarkError][] = [];
    poll.cursors.forEach((cursor, index) => {
      if (cursor.removed) return;
      const before = this.#queuedBytes;
      const error = this.#absorb(cursor, results[index], poll.positions[index]?.leaderEpoch, waitedInVain);
      if (error !== undefined) failed.push([cursor, error]);
      else if (this.#queuedBytes > before) served.push(cursor);
      else if (!cursor.finished) this.#idle.add(cursor);
    });
    // A broker fills its answer in the order asked, so the partitions that got nothing go first next time.
    for (const cursor of served) if (!cursor.finished) this.#idle.add(cursor);
    for (const [cursor, error] of failed) {
      cursor.spend(durationMs);
      this.#retryLater(cursor, error);
    }
    this.#pump();
    this.#onNews();
  }

  #absorb(
    cursor: Cursor,
    result: FetchResult | undefined,
    sentInEpoch: number | undefined,
    waitedInVain: boolean,
  ): TidemarkError | undefined {
    const { route } = cursor;
    if (result === undefined) return new TidemarkError("INTERNAL", `A fetch's answer left out ${nameOf(route)}.`);
    // What a deposed leader says about the log, be it records or that the position is wrong, may no longer hold.
    if (route.leaderEpoch !== sentInEpoch) return superseded(route);
    if (result.error !== undefined) {
      this.#cluster.view.hint(route, result.error.details);
      return result.error;
    }
    const damage = cursor.advance(result, (chunk) => this.#enqueue(chunk));
    if (damage !== undefined) return damage;
    if (this.#plan.follow) cursor.recover();
    else if (waitedInVain && !cursor.finished) {
      const reason = `The leader of ${nameOf(route)} does not yet serve records that were committed before it took over.`;
      return new TidemarkError("OFFSET_NOT_AVAILABLE", reason);
    }
    return undefined;
  }

  #enqueue(queued: Chunk | Jump): void {
    this.#incoming.push(queued);
    this.#queuedBytes += weightOf(queued);
  }

  #retryLater(cursor: Cursor, error: TidemarkError): void {
    if (this.#stopped) return;
    const { clock, random } = this.#cluster;
    const { gone } = cursor.route.topic;
    const jump = gone === undefined ? cursor.jump(error) : undefined;
    if (jump !== undefined) this.#enqueue(jump);
    const failure = jump === undefined ? (gone ?? cursor.fail(error, this.#plan.unavailableTimeoutMs)) : undefined;
    if (failure !== undefined) {
      this.fail(failure);
      return;
    }
    if (cursor.finished) return;
    const pausedMs = clock.nowMs();
    const pause = this.#cluster.pause(cursor.route, backoffMs(cursor.trouble, random), () => {
      this.#pauses.delete(cursor);
      cursor.spend(clock.nowMs() - pausedMs);
      this.add(cursor);
    });
    this.#pauses.set(cursor, pause);
  }
}
