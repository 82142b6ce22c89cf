import { setMaxListeners } from "node:events";
import type { OffsetResult } from "../platform/broker-api.js";
import { decodeBatch } from "../records/decode.js";
import type { Consumer } from "./api.js";
import type { Cluster } from "./cluster.js";
import type { Route } from "./cluster-view.js";
import { type ConsumePlan, type Start, startsOf } from "./consume-plan.js";
import { type Chunk, Cursor } from "./cursor.js";
import { type Deferred, deferred } from "./deferred.js";
import type { Offsets } from "./offsets.js";
import { Prefetcher } from "./prefetcher.js";
import type { ConsumerRecord, Position } from "./records.js";
import { asTidemarkError } from "./retry-policy.js";

type Step<T> = Promise<IteratorResult<T, undefined>>;

/** Hands out what the prefetcher has queued, decoding one batch at a time. */
export class TopicConsumer implements Consumer {
  readonly #cluster: Cluster;
  readonly #offsets: Offsets;
  readonly #name: string;
  readonly #plan: ConsumePlan;
  readonly #prefetcher: Prefetcher;
  readonly #cursors: Cursor[] = [];
  /** Ends the look-ups of a consumer that is closed while it starts. */
  readonly #lookUps = new AbortController();
  #starting: Promise<void> | undefined;
  #started = false;
  #stopListening: (() => void) | undefined;
  #news: Deferred | undefined;
  #closed = false;
  /** What the next step throws, once. */
  #error: unknown;
  /** The batch being handed out, its cursor, and the index of its next record. */
  #records: ConsumerRecord[] = [];
  #cursor: Cursor | undefined;
  #index = 0;

  constructor(cluster: Cluster, offsets: Offsets, name: string, plan: ConsumePlan) {
    this.#cluster = cluster;
    this.#offsets = offsets;
    this.#name = name;
    this.#plan = plan;
    this.#prefetcher = new Prefetcher(cluster, plan, () => this.#wake());
    // Every partition's look-up listens to it.
    setMaxListeners(0, this.#lookUps.signal);
  }

  // The iterators are written out because a generator costs several promises per record.
  [Symbol.asyncIterator](): AsyncIterableIterator<ConsumerRecord> {
    const next = (): Step<ConsumerRecord> => {
      const record = this.#records[this.#index];
      if (record === undefined) return this.#refillThen(next);
      this.#handOut(record, this.#index + 1);
      return Promise.resolve({ done: false, value: record });
    };
    return this.#iterator(next);
  }

  batches(): AsyncIterable<readonly ConsumerRecord[]> {
    const next = (): Step<readonly ConsumerRecord[]> => {
      const records = this.#records.slice(this.#index);
      const last = records.at(-1);
      if (last === undefined) return this.#refillThen(next);
      this.#handOut(last, this.#records.length);
      return Promise.resolve({ done: false, value: records });
    };
    return this.#iterator(next);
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
    this.#prefetcher.close();
    this.#lookUps.abort();
    this.#wake();
  }

  #iterator<T>(next: () => Step<T>): AsyncIterableIterator<T> {
    const iterator: AsyncIterableIterator<T> = {
      next,
      return: async () => {
        this.close();
        return { done: true, value: undefined };
      },
      [Symbol.asyncIterator]: () => iterator,
    };
    return iterator;
  }

  #handOut(last: ConsumerRecord, nextIndex: number): void {
    this.#index = nextIndex;
    if (this.#cursor === undefined) return;
    this.#cursor.deliveredOffset = last.offset + 1;
    this.#cursor.deliveredEpoch = last.leaderEpoch;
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

  #load({ cursor, header, bytes, startOffset, endOffset }: Chunk): void {
    const { partition } = cursor.route;
    const { leaderEpoch } = header;
    const topic = this.#name;
    this.#records = [];
    this.#cursor = cursor;
    this.#index = 0;
    try {
      for (const { offset, timestampMs: timestamp, key, value, headers } of decodeBatch(bytes)) {
        if (offset < startOffset || offset >= endOffset) continue;
        this.#records.push({ topic, partition, offset, timestamp, key, value, headers, leaderEpoch });
      }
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
    const topic = await this.#cluster.lookUp(this.#name, patience);
    // Each partition starts by itself, so that one without a leader does not hold up the others.
    await Promise.all(startsOf(this.#plan, topic).map(({ route, start }) => this.#open(route, start)));
    this.#started = true;
    this.#wake();
  }

  async #open(route: Route, start: Start): Promise<void> {
    const patience = { signal: this.#lookUps.signal, timeoutMs: this.#plan.unavailableTimeoutMs };
    const exact = typeof start === "object" && "offset" in start;
    const finding = exact ? start : this.#offsets.find(route, start, patience);
    const findEnd = (): Promise<OffsetResult> => this.#offsets.find(route, "latest", patience);
    const [{ offset }, end] = await Promise.all([finding, this.#plan.follow ? undefined : findEnd()]);
    const cursor = new Cursor(route, {
      offset,
      lastEpoch: exact ? start.lastEpoch : undefined,
      exact,
      followsLogStart: !exact && start !== "latest",
      end,
    });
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
