import type { Clock } from "../../platform/clock.js";
import { type Chunk, endOf } from "../cursor.js";
import { type Deferred, deferred } from "../deferred.js";
import type { ConsumerRecord } from "../records.js";
import type { Holding } from "./holding.js";
import { settlesWithin } from "./hooks.js";

/** The batch that is being handed out, and how much of it the loop's body has. */
export class Hand {
  readonly #clock: Clock;
  readonly #patienceMs: number;
  #holding: Holding | undefined;
  #records: ConsumerRecord[] = [];
  #index = 0;
  #endOffset = 0;
  #leaderEpoch = 0;
  /** The body is at work on the records before `#index`. */
  #busy = false;
  #freed: Deferred | undefined;

  constructor(clock: Clock, patienceMs: number) {
    this.#clock = clock;
    this.#patienceMs = patienceMs;
  }

  get empty(): boolean {
    return !this.#busy;
  }

  /** A batch that compaction has emptied is finished at once. */
  load(holding: Holding, chunk: Chunk, records: ConsumerRecord[]): void {
    this.#holding = holding;
    this.#records = records;
    this.#index = 0;
    this.#endOffset = endOf(chunk);
    this.#leaderEpoch = chunk.header.leaderEpoch;
    if (records.length === 0) this.#advance(holding);
  }

  takeOne(): ConsumerRecord | undefined {
    if (!this.#hasMore) return undefined;
    this.#busy = true;
    return this.#records[this.#index++];
  }

  takeRest(): ConsumerRecord[] | undefined {
    if (!this.#hasMore) return undefined;
    this.#busy = true;
    const rest = this.#records.slice(this.#index);
    this.#index = this.#records.length;
    return rest;
  }

  /** The body has come back for more. */
  finish(): void {
    if (this.#busy && this.#holding !== undefined) this.#advance(this.#holding);
    this.#free();
  }

  /** What the body has will never count as finished. */
  drop(): void {
    this.#records = [];
    this.#free();
  }

  /** Resolves once the body has no record of these partitions, or has had its time. */
  async freeOf(holdings: readonly Holding[]): Promise<void> {
    if (!this.#busy || !holdings.some((holding) => holding === this.#holding)) return;
    this.#freed ??= deferred();
    await settlesWithin(this.#clock, this.#patienceMs, this.#freed.promise);
  }

  get #hasMore(): boolean {
    return this.#index < this.#records.length && this.#holding?.reading.signal.aborted === false;
  }

  /** The batch's last record also passes the offsets that compaction has freed behind it. */
  #advance(holding: Holding): void {
    const last = this.#index < this.#records.length ? this.#records[this.#index - 1] : undefined;
    holding.finishedOffset = last === undefined ? this.#endOffset : last.offset + 1;
    holding.finishedEpoch = this.#leaderEpoch;
  }

  #free(): void {
    this.#busy = false;
    this.#freed?.resolve();
    this.#freed = undefined;
  }
}
