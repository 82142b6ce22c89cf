import { setMaxListeners } from "node:events";
import { assert } from "../platform/assert.js";
import type { Consumer } from "./api.js";
import type { Cluster } from "./cluster.js";
import type { Route, Topic } from "./cluster-view.js";
import { type ConsumePlan, type Start, startOfAdded, startsOf } from "./consume-plan.js";
import { type Chunk, type Cursor, endOf, type Jump, openCursor, recordsOf } from "./cursor.js";
import { type Deferred, deferred } from "./deferred.js";
import { iteratorOf, type Step } from "./iteration.js";
import type { Offsets } from "./offsets.js";
import { Prefetcher } from "./prefetcher.js";
import type { ConsumerRecord, Position } from "./records.js";
import { asTidemarkError } from "./retry-policy.js";

/** Hands out what the prefetcher has queued, decoding one batch at a time. */
export class TopicConsumer implements Consumer {
  readonly #cluster: Cluster;
  readonly #offsets: Offsets;
  readonly #name: string;
  readonly #known: Topic | undefined;
  readonly #plan: ConsumePlan;
  readonly #prefetcher: Prefetcher;
  readonly #cursors: Cursor[] = [];
  /** Ends the look-ups of a consumer that is closed while it starts. */
  readonly #lookUps = new AbortController();
  #starting: Promise<void> | undefined;
  #started = false;
  #stopListening: (() => void) | undefined;
  #stopWatching: (() => void) | undefined;
  #news: Deferred | undefined;
  #closed = false;
  /** What the next step throws, once. */
  #error: unknown;
  /** The records being handed out, their batch, and the index of the next. */
  #records: ConsumerRecord[] = [];
  #chunk: Chunk | undefined;
  #index = 0;

  constructor(cluster: Cluster, offsets: Offsets, topic: string | Topic, plan: ConsumePlan) {
    this.#cluster = cluster;
    this.#offsets = offsets;
    this.#name = typeof topic === "string" ? topic : topic.info.name;
    this.#known = typeof topic === "string" ? undefined : topic;
    this.#plan = plan;
    this.#prefetcher = new Prefetcher(cluster, plan, () => this.#wake());
    // Every partition's look-up listens to it.
    setMaxListeners(0, this.#lookUps.signal);
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<ConsumerRecord> {
    const next = (): Step<ConsumerRecord> => {
      const record = this.#records[this.#index];
      if (record === undefined) return this.#refillThen(next);
      this.#handOut(record, this.#index + 1);
      return Promise.resolve({ done: false, value: record });
    };
    return iteratorOf(next, () => this.close());
  }

  batches(): AsyncIterable<readonly ConsumerRecord[]> {
    const next = (): Step<readonly ConsumerRecord[]> => {
      const records = this.#records.slice(this.#index);
      const last = records.at(-1);
      if (last === undefined) return this.#refillThen(next);
      this.#handOut(last, this.#records.length);
      return Promise.resolve({ done: false, value: records });
    };
    return iteratorOf(next, () => this.close());
  }

  start(): Promise<void> {
    if (this.#starting === undefined) {
      this.#starting = this.#begin();
      this.#starting.catch((error: unknown) => this.#prefetcher.fail(asTidemarkError(error)));
    }
    return this.#starting;
  }

  positions(): Position[] {
    return this.#cursors.map((cursor) => cursor.position).sort((a, b) => a.partition - b.partition);
  }

  close(): void {
    this.#closed = true;
    this.#records = [];
    this.#stopListening?.();
    this.#stopWatching?.();
    this.#prefetcher.close();
    this.#lookUps.abort();
    this.#wake();
  }

  /** The batch's last record also passes the offsets that compaction has freed behind it. */
  #handOut(last: ConsumerRecord | undefined, nextIndex: number): void {
    this.#index = nextIndex;
    if (this.#chunk === undefined) return;
    const { cursor, header } = this.#chunk;
    cursor.deliveredOffset = last && nextIndex < this.#records.length ? last.offset + 1 : endOf(this.#chunk);
    cursor.deliveredEpoch = header.leaderEpoch;
  }

  async #refillThen<T>(next: () => Step<T>): Step<T> {
    if (!this.#closed) this.start();
    while (!this.#closed && this.#index >= this.#records.length) {
      const chunk = this.#prefetcher.take();
      if (chunk !== undefined) this.#load(chunk);
      else if (this.#prefetcher.failure !== undefined) this.#end(this.#prefetcher.failure);
      else if (this.#started && this.#prefetcher.finished) this.close();
      else {
        this.#news ??= deferred();
        await this.#news.promise;
      }
    }
    if (!this.#closed) return next();
    const error = this.#error;
    this.#error = undefined;
    if (error !== undefined) throw error;
    return { done: true, value: undefined };
  }

  #load(chunk: Chunk | Jump): void {
    assert("bytes" in chunk, "only a group's cursors jump");
    this.#records = [];
    this.#chunk = chunk;
    this.#index = 0;
    try {
      this.#records = recordsOf(chunk);
      if (this.#records.length === 0) this.#handOut(undefined, 0);
    } catch (error) {
      this.#end(error);
    }
  }

  async #begin(): Promise<void> {
    const { signal, follow, unavailableTimeoutMs } = this.#plan;
    const interruption = (): unknown => this.#cluster.interruption(`Reading ${this.#name}`, signal);
    if (interruption() !== undefined) throw interruption();
    // Closing the client is how a follower ends. Any other consumer would seem to have read everything.
    const interrupt = (): void => this.#end(follow && !signal?.aborted ? undefined : interruption());
    if (!this.#closed) this.#stopListening = this.#cluster.onInterrupt(signal, interrupt);

    const patience = { signal: this.#lookUps.signal, timeoutMs: unavailableTimeoutMs };
    const topic = this.#known ?? (await this.#cluster.lookUp(this.#name, patience));
    if (follow) this.#watchForPartitions(topic);
    // Each partition starts by itself, so that one without a leader does not hold up the others.
    await Promise.all(startsOf(this.#plan, topic).map(({ route, start }) => this.#open(route, start)));
    this.#started = true;
    this.#wake();
  }

  /** The fetches keep the client's view fresh. */
  #watchForPartitions(topic: Topic): void {
    const start = startOfAdded(this.#plan);
    if (start === undefined || this.#closed) return;
    let count = topic.routes.length;
    this.#stopWatching = this.#cluster.view.subscribe(() => {
      for (const route of topic.routes.slice(count)) {
        this.#open(route, start).catch((error: unknown) => this.#prefetcher.fail(asTidemarkError(error)));
      }
      count = topic.routes.length;
    });
  }

  async #open(route: Route, start: Start): Promise<void> {
    const { follow, unavailableTimeoutMs } = this.#plan;
    const patience = { signal: this.#lookUps.signal, timeoutMs: unavailableTimeoutMs };
    const cursor = await openCursor(this.#offsets, route, { start, follow, outOfRange: "fail", patience });
    this.#cursors.push(cursor);
    this.#prefetcher.add(cursor);
  }

  #end(error: unknown): void {
    if (this.#closed) return;
    this.#error = error;
    this.close();
  }

  #wake(): void {
    this.#news?.resolve();
    this.#news = undefined;
  }
}
