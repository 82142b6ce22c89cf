import type { FetchedBatches, FetchPosition } from "../platform/broker-api.js";
import { hasCode, TidemarkError } from "../platform/errors.js";
import { type BatchHeader, checkBatchAt } from "../records/batch.js";
import { decodeBatch } from "../records/decode.js";
import { hasGaps } from "../records/thinning.js";
import type { Patience } from "./cluster.js";
import { nameOf, type Route, targetOf } from "./cluster-view.js";
import type { Start } from "./consume-plan.js";
import type { Offsets } from "./offsets.js";
import type { OutOfRange } from "./options.js";
import type { ConsumerRecord, Position } from "./records.js";
import { isTransient, type Trouble, timedOut } from "./retry-policy.js";

/** A checked batch, of which the records in [startOffset, endOffset) are still to be handed out. */
export interface Chunk {
  readonly cursor: Cursor;
  readonly header: BatchHeader;
  readonly bytes: Buffer;
  readonly startOffset: number;
  readonly endOffset: number;
}

/** The log no longer has the cursor's position, and reading goes on at another. */
export interface Jump {
  readonly cursor: Cursor;
  readonly from: number;
  readonly to: number;
  readonly error: TidemarkError;
}

export interface CursorStart {
  readonly offset: number;
  readonly lastEpoch: number | undefined;
  /** The user named the offset, so the leader has yet to confirm it. */
  readonly exact: boolean;
  /** Until the first record is read, the cursor moves up with the log's start. */
  readonly followsLogStart: boolean;
  readonly outOfRange: OutOfRange;
  /** Where to stop, and the epoch of the leader that said so. Undefined when following. */
  readonly end: { readonly offset: number; readonly leaderEpoch: number } | undefined;
}

/** A leader that finds damage resigns in favour of a good copy, which takes up to a failure timeout or two. */
const damagePatienceMs = 5000;

/** How far one partition has been fetched, and how far handed out. */
export class Cursor {
  readonly route: Route;
  /** The position after the last record that the user got. */
  deliveredOffset: number;
  deliveredEpoch: number | undefined;
  /** Nothing more is fetched for it. */
  removed = false;
  readonly #outOfRange: OutOfRange;
  #offset: number;
  #lastEpoch: number | undefined;
  #end: CursorStart["end"];
  /** Compaction has removed records before the end, and those that replaced them may lie past it. */
  #endIsStale = false;
  #confirmed: boolean;
  #followsLogStart: boolean;
  #trouble: Trouble = { failures: 0, elapsedMs: 0 };
  #damagedSinceMs: number | undefined;

  constructor(route: Route, { offset, lastEpoch, exact, followsLogStart, outOfRange, end }: CursorStart) {
    this.route = route;
    this.#outOfRange = outOfRange;
    this.#offset = this.deliveredOffset = offset;
    this.#lastEpoch = this.deliveredEpoch = lastEpoch;
    this.#end = end;
    this.#confirmed = !exact;
    this.#followsLogStart = followsLogStart;
  }

  /** Nothing is left to read, though the leader may still have to confirm the position. */
  get atEnd(): boolean {
    return this.#end !== undefined && !this.#endIsStale && this.#offset >= this.#end.offset;
  }

  get finished(): boolean {
    return this.removed || (this.#confirmed && this.atEnd);
  }

  get trouble(): Trouble {
    return this.#trouble;
  }

  get position(): Position {
    const { partition, topic } = this.route;
    return { partition, offset: this.deliveredOffset, lastEpoch: this.deliveredEpoch, topicId: topic.info.id };
  }

  request(maxBytes: number): FetchPosition {
    return { ...targetOf(this.route), offset: this.#offset, lastEpoch: this.#lastEpoch, maxBytes };
  }

  /** Passes on the answer's new batches, up to the first that is damaged, for which it returns an error. */
  advance(answer: FetchedBatches, emit: (chunk: Chunk) => void): TidemarkError | undefined {
    this.#confirmed = true;
    this.#lowerEnd(answer);
    this.#raiseEnd(answer);
    for (const buffer of answer.batches) {
      for (let position = 0; position < buffer.length && !this.atEnd; ) {
        const header = checkBatchAt(buffer, position);
        if (typeof header === "string") {
          const reason = `The batch at offset ${this.#offset} of ${nameOf(this.route)} arrived damaged: ${header}. See \`tidemark cluster verify\`.`;
          return new TidemarkError("CORRUPT_BATCH", reason, { startOffset: this.#offset });
        }
        const bytes = buffer.subarray(position, position + header.sizeBytes);
        position += header.sizeBytes;
        if (header.endOffset <= this.#offset) continue;
        this.#endIsStale ||= header.baseOffset > this.#offset || hasGaps(header);
        this.#raiseEnd(answer);
        const endOffset = this.#end === undefined || this.#endIsStale ? Number.POSITIVE_INFINITY : this.#end.offset;
        emit({ cursor: this, header, bytes, startOffset: this.#offset, endOffset });
        this.#offset = header.endOffset;
        this.#lastEpoch = header.leaderEpoch;
        this.#followsLogStart = false;
        this.recover();
      }
    }
    return undefined;
  }

  recover(): void {
    if (this.#trouble.failures === 0) return;
    this.#trouble = { failures: 0, elapsedMs: 0 };
    this.#damagedSinceMs = undefined;
  }

  /** Only time spent trying counts as trouble, and not the time for which a slow reader held the fetches back. */
  spend(durationMs: number): void {
    this.#trouble = { ...this.#trouble, elapsedMs: this.#trouble.elapsedMs + durationMs };
  }

  /** Moves to where the log can be read, if that is the trouble and the user allows it. */
  jump(error: TidemarkError): Jump | undefined {
    if (this.#outOfRange === "fail" || !hasCode(error, "OFFSET_OUT_OF_RANGE", "LOG_TRUNCATED")) return undefined;
    const { startOffset, endOffset } = error.details;
    const from = this.#offset;
    // After a truncation, what lies beyond the parting of the ways is new to this reader.
    const to = error.code === "LOG_TRUNCATED" || this.#outOfRange === "latest" ? endOffset : startOffset;
    if (to === undefined || (this.#followsLogStart && to > from)) return undefined;
    this.#offset = to;
    this.#lastEpoch = undefined;
    return { cursor: this, from, to, error };
  }

  /** Notes a failed fetch. Returns the error for the user, unless another try is in order. */
  fail(error: TidemarkError, unavailableTimeoutMs: number): TidemarkError | undefined {
    const { elapsedMs, failures } = this.#trouble;
    this.#trouble = { elapsedMs, failures: failures + 1 };
    const { startOffset = 0 } = error.details;
    if (error.code === "OFFSET_OUT_OF_RANGE" && this.#followsLogStart && startOffset > this.#offset) {
      this.#offset = this.deliveredOffset = startOffset;
      return undefined;
    }
    if (hasCode(error, "LOG_DAMAGED", "CORRUPT_BATCH")) {
      this.#damagedSinceMs ??= elapsedMs;
      const patient = elapsedMs - this.#damagedSinceMs < damagePatienceMs && elapsedMs < unavailableTimeoutMs;
      return patient ? undefined : error;
    }
    if (!isTransient(error)) return error;
    if (elapsedMs < unavailableTimeoutMs) return undefined;
    return timedOut(`Reading ${nameOf(this.route)}`, unavailableTimeoutMs, error);
  }

  /** Whatever replaced a record is below the mark, which a new leader may not know yet. */
  #raiseEnd({ leaderEpoch, highWaterMark }: FetchedBatches): void {
    if (this.#end === undefined || !this.#endIsStale || highWaterMark === undefined) return;
    this.#end = { offset: Math.max(this.#end.offset, highWaterMark), leaderEpoch };
    this.#endIsStale = false;
  }

  /** After an unclean election the old end may never be reached. */
  #lowerEnd({ leaderEpoch, highWaterMark }: FetchedBatches): void {
    if (this.#end === undefined || highWaterMark === undefined || leaderEpoch <= this.#end.leaderEpoch) return;
    this.#end = { offset: Math.min(this.#end.offset, highWaterMark), leaderEpoch };
  }
}

interface Opening {
  readonly start: Start;
  readonly follow: boolean;
  readonly outOfRange: OutOfRange;
  readonly patience: Patience;
}

export async function openCursor(offsets: Offsets, route: Route, opening: Opening): Promise<Cursor> {
  const { start, follow, outOfRange, patience } = opening;
  const exact = typeof start === "object" && "offset" in start;
  const [{ offset }, end] = await Promise.all([
    exact ? start : offsets.find(route, start, patience),
    follow ? undefined : offsets.find(route, "latest", patience),
  ]);
  const lastEpoch = exact ? start.lastEpoch : undefined;
  const followsLogStart = !exact && start !== "latest";
  return new Cursor(route, { offset, lastEpoch, exact, followsLogStart, outOfRange, end });
}

/** Compaction may have left none. */
export function recordsOf({ cursor, header, bytes, startOffset, endOffset }: Chunk): ConsumerRecord[] {
  const { partition } = cursor.route;
  const topic = cursor.route.topic.info.name;
  const { leaderEpoch } = header;
  const records: ConsumerRecord[] = [];
  for (const { offset, timestampMs: timestamp, key, value, headers } of decodeBatch(bytes)) {
    if (offset < startOffset || offset >= endOffset) continue;
    records.push({ topic, partition, offset, timestamp, key, value, headers, leaderEpoch });
  }
  return records;
}

/** The position after a chunk, which in a compacted log may be well past its last record. */
export function endOf({ header, endOffset }: Chunk): number {
  return Math.min(header.endOffset, endOffset);
}
