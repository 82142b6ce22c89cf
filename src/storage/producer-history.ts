import { z } from "zod";
import { defined } from "../platform/assert.js";
import { hasCode, TidemarkError } from "../platform/errors.js";
import { type BatchHeader, batchesIn } from "../records/batch.js";
import { scanChunkBytes } from "./batch-scan.js";
import { sealJson, unsealEitherCopy } from "./envelope.js";
import type { OffsetRange } from "./log.js";
import type { LogFolder } from "./log-folder.js";
import type { LogReader } from "./log-reader.js";
import type { LogState } from "./log-state.js";
import { type ProducerRow, ProducerState, rowsBelow } from "./producer-state.js";

/** When segments roll faster than checkpoints come, the older snapshots are dropped unsaved. */
const maxUnsavedSnapshots = 2;

/** What a replica must know of all below `offset` to carry on from there. */
export interface Snapshot {
  readonly offset: number;
  /** The leader epoch of `offset - 1`. */
  readonly epoch: number;
  readonly producers: readonly ProducerRow[];
}

/** Leaves a log that starts there room to grow within the safe integers. */
const offsetShape = z
  .int()
  .nonnegative()
  .max(2 ** 52);
const batchShape = z.tuple([z.int32(), z.int().positive(), offsetShape]);

const snapshotShape: z.ZodType<Snapshot> = z.object({
  offset: offsetShape,
  epoch: z.int32().min(-1),
  producers: z.array(z.tuple([z.number().nonnegative(), z.int32(), z.array(batchShape).min(1)])),
});

export function encodeSnapshot(snapshot: Snapshot): Buffer {
  return sealJson("prod", snapshot);
}

export function decodeSnapshot(bytes: Buffer | undefined): Snapshot | undefined {
  return unsealEitherCopy("prod", bytes, snapshotShape);
}

export function decodePeerSnapshot(bytes: Buffer, partition: string): Snapshot {
  const snapshot = decodeSnapshot(bytes);
  if (snapshot !== undefined) return snapshot;
  throw new TidemarkError("CORRUPT_BATCH", `A snapshot of ${partition} is damaged. Fetch it again.`);
}

/** The producers' state at the log's end, and the means to work it out at any other offset: snapshots and replay. */
export class ProducerHistory {
  readonly #state: LogState;
  readonly #folder: LogFolder;
  readonly #reader: LogReader;
  #current = new ProducerState();
  /** False while `#current` rests on a replay that stepped over damage. No snapshot may be made of it then. */
  #whole = false;
  #atStart: readonly ProducerRow[] = [];
  #savedOffsets: number[] = [];
  #unsaved: Snapshot[] = [];
  #bytesSinceSnapshot = 0;

  constructor(parts: { state: LogState; folder: LogFolder; reader: LogReader }) {
    this.#state = parts.state;
    this.#folder = parts.folder;
    this.#reader = parts.reader;
  }

  get current(): ProducerState {
    return this.#current;
  }

  get savedOffsets(): readonly number[] {
    return this.#savedOffsets;
  }

  /** How much a recovery would have to replay. */
  get bytesSinceSnapshot(): number {
    return this.#bytesSinceSnapshot;
  }

  get start(): Snapshot {
    return this.#snapshot(this.#state.startOffset, this.#atStart);
  }

  /** `offsets` are those of the snapshot files in the folder. */
  async load(offsets: readonly number[]): Promise<void> {
    const { startOffset, endOffset } = this.#state;
    this.#savedOffsets = offsets.filter((offset) => offset >= startOffset && offset <= endOffset);
    if (startOffset > 0) {
      let snapshot = decodeSnapshot(await this.#folder.read("start", startOffset));
      for (const offset of this.#savedOffsets) snapshot ??= await this.#readSnapshot(offset);
      this.#atStart = rowsBelow(snapshot?.producers ?? [], startOffset);
    }
    await this.#recompute();
  }

  apply(header: BatchHeader): void {
    this.#current.apply(header);
    this.#bytesSinceSnapshot += header.sizeBytes;
  }

  /** Takes a snapshot at the log's end, for `save` to write once that is flushed. */
  capture(): void {
    if (!this.#whole || this.#bytesSinceSnapshot === 0) return;
    if (this.#unsaved.length === maxUnsavedSnapshots) this.#unsaved.shift();
    this.#unsaved.push(this.#snapshot(this.#state.endOffset, this.#current.rows()));
    this.#bytesSinceSnapshot = 0;
  }

  async save(): Promise<void> {
    for (const snapshot of this.#unsaved.filter((it) => it.offset <= this.#folder.savedFlushedOffset)) {
      await this.#folder.write("producers", snapshot.offset, [encodeSnapshot(snapshot)]);
      this.#savedOffsets.push(snapshot.offset);
      this.#unsaved = this.#unsaved.filter((it) => it !== snapshot);
    }
  }

  /** Written twice over, because the batches that it sums up are about to be deleted. */
  async saveStart(snapshot: Snapshot): Promise<void> {
    const bytes = encodeSnapshot(snapshot);
    await this.#folder.write("start", snapshot.offset, [bytes, bytes]);
  }

  async snapshotAt(offset: number): Promise<Snapshot> {
    if (this.#neverHadProducers) return this.#snapshot(offset, []);
    let rows: readonly ProducerRow[] = [];
    await this.#replay(
      () => offset,
      (producers, whole) => {
        rows = whole || !this.#whole ? producers.rows() : rowsBelow(this.#current.rows(), offset);
      },
    );
    return this.#snapshot(offset, rows);
  }

  /** Follows the log's start, in the same step. */
  advanceStart({ offset, producers }: Snapshot): void {
    this.#atStart = producers;
    this.#keepSnapshots((at) => at >= offset);
  }

  reset({ producers }: Snapshot): void {
    this.#atStart = producers;
    this.#keepSnapshots(() => false);
    this.#current = new ProducerState(producers);
    this.#whole = true;
    this.#bytesSinceSnapshot = 0;
  }

  /** Follows a truncation. `refresh` must come next. */
  truncate(offset: number): void {
    this.#keepSnapshots((at) => at <= offset);
    this.#whole = this.#neverHadProducers;
  }

  /** Forgets the snapshots inside a compacted segment but the last, or a log without retention would gather them. */
  thinOut({ startOffset, endOffset }: OffsetRange): void {
    const last = this.#savedOffsets.findLast((at) => at <= endOffset) ?? 0;
    this.#savedOffsets = this.#savedOffsets.filter((at) => at <= startOffset || at >= last);
  }

  /** Works out the current state again if it is not exact. */
  async refresh(): Promise<void> {
    if (!this.#whole) await this.#recompute();
  }

  /** A producer is dropped only to make room for another, so a state that is empty always was. */
  get #neverHadProducers(): boolean {
    return this.#whole && this.#current.size === 0;
  }

  #recompute(): Promise<void> {
    return this.#replay(
      () => this.#state.endOffset,
      (producers, whole, bytes) => {
        this.#current = producers;
        this.#whole = whole;
        this.#bytesSinceSnapshot = bytes;
      },
    );
  }

  /** Replays from the nearest snapshot. Appends may move the goal, so `arrive` runs in the step that reaches it. */
  async #replay(
    goal: () => number,
    arrive: (producers: ProducerState, whole: boolean, bytes: number) => void,
  ): Promise<void> {
    const origin = await this.#nearestSnapshot(goal());
    const producers = new ProducerState(origin.producers);
    let whole = true;
    let bytes = 0;
    for (let { offset } = origin; offset < goal(); ) {
      try {
        const result = await this.#reader.read({ offset, endOffset: Infinity, maxBytes: scanChunkBytes });
        for (const buffer of result.batches) {
          for (const { header } of batchesIn(buffer)) if (header.baseOffset < goal()) producers.apply(header);
        }
        bytes += result.bytes;
        offset = result.nextOffset;
      } catch (error) {
        if (!hasCode(error, "LOG_DAMAGED")) throw error;
        whole = false;
        offset = defined(error.details.endOffset, "the end of the damage");
      }
    }
    arrive(producers, whole, bytes);
  }

  async #nearestSnapshot(offset: number): Promise<Snapshot> {
    const unsaved = this.#unsaved.findLast((snapshot) => snapshot.offset <= offset);
    if (unsaved !== undefined) return unsaved;
    for (const at of this.#savedOffsets.filter((it) => it <= offset).reverse()) {
      const snapshot = await this.#readSnapshot(at);
      if (snapshot !== undefined) return snapshot;
    }
    return this.start;
  }

  async #readSnapshot(offset: number): Promise<Snapshot | undefined> {
    const snapshot = decodeSnapshot(await this.#folder.read("producers", offset));
    return snapshot?.offset === offset ? snapshot : undefined;
  }

  #keepSnapshots(test: (offset: number) => boolean): void {
    this.#savedOffsets = this.#savedOffsets.filter(test);
    this.#unsaved = this.#unsaved.filter((snapshot) => test(snapshot.offset));
  }

  #snapshot(offset: number, producers: readonly ProducerRow[]): Snapshot {
    return { offset, epoch: this.#state.epochs.at(offset - 1), producers };
  }
}
