import { hasCode, TidemarkError } from "../platform/errors.js";
import { type BatchHeader, readBatchHeader } from "../records/batch.js";
import { type Batch, filler, isFiller, recordsOf, type StoredRecord, thinBatch } from "../records/thinning.js";
import { maxBatchBytes } from "./batch-scan.js";
import type { CompactionPlan } from "./compaction-plan.js";
import { KeyMap } from "./key-map.js";
import type { LogSettings, OffsetRange } from "./log.js";
import type { LogParts } from "./log-parts.js";
import { pacedBatches } from "./paced-batches.js";
import type { Boundary, Segment } from "./segment.js";
import { canJoin, isOutOfRoom, SegmentDraft } from "./segment-draft.js";

/** The log, as a pass needs it. */
export interface CompactionHost {
  readonly parts: LogParts;
  settings(): LogSettings;
  /** The log is neither failed nor closing, and its start is saved. */
  usable(): boolean;
  /** Runs `work` while no other change does. If that rejects, the log fails. */
  change<T>(work: () => Promise<T>): Promise<T>;
  /** A checkpoint is due. */
  changed(): void;
}

export interface CompactionTotals {
  passes: number;
  failures: number;
  removedRecords: number;
  freedBytes: number;
}

/**
 * One pass over a log: it notes the last offset of each key in the part that no pass has seen, and then rewrites the
 * segments that hold earlier records. Each swap leaves a valid log, so the pass may end at any point.
 */
export class CompactionPass {
  readonly #host: CompactionHost;
  readonly #parts: LogParts;
  readonly #totals: CompactionTotals;
  readonly #plan: CompactionPlan;
  readonly #latest: KeyMap;
  readonly #rewinds: number;
  /** Where the work in hand begins. It is void if the log's start passes that. */
  #workOffset = Infinity;
  /** Below the plan's if the keys did not fit. */
  #endOffset: number;
  /** The base offsets of the batches that a producer may still retry. */
  #remembered = new Set<number>();
  #tombstones: OffsetRange | null = null;

  constructor(host: CompactionHost, plan: CompactionPlan, totals: CompactionTotals) {
    const { state, context } = host.parts;
    this.#host = host;
    this.#parts = host.parts;
    this.#totals = totals;
    this.#plan = plan;
    this.#rewinds = state.compaction.rewinds;
    this.#endOffset = plan.endOffset;
    const maxKeys = plan.endOffset - state.compaction.compactedOffset;
    this.#latest = new KeyMap({ memoryBytes: context.compaction.memoryBytes, maxKeys, seed: context.compaction.seed });
  }

  /** Rejects with ABORTED if the log changes under it. */
  async run(): Promise<void> {
    const { state, writer, history } = this.#parts;
    const { compaction, active } = state;
    if (active !== undefined && active.baseOffset < this.#endOffset) active.sealed = true;
    // A record must not replace another that a power loss would have left.
    await writer.flush();
    await this.#mapKeys();
    // Not the current state: a cut of the uncommitted batches brings older ones back among a producer's last five.
    const snapshot = await this.#whileStill(() => history.snapshotAt(Math.max(this.#endOffset, state.startOffset)));
    this.#remembered = new Set(snapshot.producers.flatMap(([, , batches]) => batches.map(([, , offset]) => offset)));

    let shortage: unknown;
    for (let offset = state.startOffset; offset < this.#endOffset; offset = Math.max(offset, state.startOffset)) {
      this.#workOffset = offset;
      this.#checkStill();
      const first = state.segmentAt(offset);
      try {
        offset = await this.#rewriteFrom(first);
      } catch (error) {
        // On a large log retention may well move the start during every pass, so that costs only the segment in hand.
        if (state.startOffset > offset && hasCode(error, "ABORTED", "OFFSET_OUT_OF_RANGE")) continue;
        if (!isOutOfRoom(error)) throw error;
        // A later segment may need less room, and free some.
        shortage = error;
        offset = first.end.offset;
      }
    }
    this.#workOffset = Infinity;
    if (shortage !== undefined) throw shortage;
    this.#checkStill();
    compaction.compactedOffset = this.#endOffset;
    compaction.tombstones = this.#tombstones;
    this.#host.changed();
  }

  async #mapKeys(): Promise<void> {
    const { state } = this.#parts;
    const startOffset = Math.max(state.compaction.compactedOffset, state.startOffset);
    for await (const batch of this.#batches({ startOffset, endOffset: this.#endOffset })) {
      for (const { key, offset } of recordsOf(batch)) {
        if (key === null || offset < startOffset || offset >= this.#endOffset || this.#latest.set(key, offset))
          continue;
        this.#endOffset = offset;
        return;
      }
    }
  }

  /** Deals with `first` and as many more segments as fit in one file with it, and resolves to where they end. */
  async #rewriteFrom(first: Segment): Promise<number> {
    if (!this.#nextToMerge(first, first.end) && !(await this.#wouldChange(first))) return first.end.offset;
    this.#checkStill();
    const draft = new SegmentDraft(this.#parts, first);
    try {
      let removedRecords = await this.#copy(first, draft);
      for (;;) {
        const next = this.#nextToMerge(first, { offset: draft.endOffset, position: draft.sizeBytes });
        if (next === undefined) break;
        draft.extendOver(next);
        removedRecords += await this.#copy(next, draft);
      }
      await draft.finish();
      if (!(await this.#whileStill(() => this.#swap(draft)))) {
        throw new TidemarkError("DISK_FULL", `There is no room for a checkpoint in ${this.#parts.folder.path}.`);
      }
      const sourceBytes = draft.sources.reduce((sum, segment) => sum + segment.end.position, 0);
      this.#totals.removedRecords += removedRecords;
      this.#totals.freedBytes += Math.max(0, sourceBytes - draft.sizeBytes);
      return draft.endOffset;
    } finally {
      await draft.release();
    }
  }

  async #swap(draft: SegmentDraft): Promise<boolean> {
    const { state, folder, history } = this.#parts;
    if (!(await draft.swapIn())) return false;
    history.thinOut({ startOffset: (draft.sources[0] as Segment).baseOffset, endOffset: draft.endOffset });
    await folder.sweep(state, history.savedOffsets);
    return true;
  }

  /** The segment at `end`, if it may join a file that runs from `first` to there. */
  #nextToMerge(first: Segment, end: Boundary): Segment | undefined {
    if (end.offset >= this.#endOffset) return undefined;
    this.#checkStill();
    const { state, context } = this.#parts;
    const next = state.segmentAt(end.offset);
    const { segmentBytes, segmentMs, cleanupPolicy } = this.#host.settings();
    const mergedBytes = end.position + next.end.position;
    // Retention takes whole segments, so young records would keep old ones alive.
    const sameAge = cleanupPolicy === "compact" || next.createdWallMs - first.createdWallMs < segmentMs;
    return sameAge && mergedBytes <= segmentBytes && context.space.canLend(mergedBytes) ? next : undefined;
  }

  async #wouldChange(segment: Segment): Promise<boolean> {
    if (segment.holes.length > 0 || segment.baseOffset < this.#workOffset) return true;
    let gap: BatchHeader | undefined;
    for await (const batch of this.#batchesOf(segment)) {
      if (this.#thin(batch) !== batch) return true;
      if (gap !== undefined && isFiller(batch.header) && canJoin(gap, batch.header)) return true;
      gap = isFiller(batch.header) ? batch.header : undefined;
    }
    return false;
  }

  /** Resolves to the number of records left out. */
  async #copy(segment: Segment, draft: SegmentDraft): Promise<number> {
    let removed = 0;
    for await (const batch of this.#batchesOf(segment)) {
      const thinned = this.#thin(batch);
      removed += batch.header.recordCount - thinned.header.recordCount;
      await draft.add(thinned);
    }
    this.#checkStill();
    return removed;
  }

  #thin(batch: Batch): Batch {
    const { header } = batch;
    if (header.baseOffset >= this.#endOffset || isFiller(header)) return batch;
    let bytes = thinBatch(batch, (record) => this.#keeps(record));
    // A replica that copies or replays this log learns a producer's last batches from their headers.
    if (readBatchHeader(bytes).recordCount === 0 && !this.#remembered.has(header.baseOffset)) bytes = filler(header);
    if (bytes.length > maxBatchBytes) {
      const reason = `The batch at offset ${header.baseOffset} would be too large to read once compressed again.`;
      throw new TidemarkError("BATCH_TOO_LARGE", reason);
    }
    return bytes === batch.bytes ? batch : { header: readBatchHeader(bytes), bytes };
  }

  /** A record without a key dates from before the topic was compacted, and nothing replaces it. */
  #keeps({ key, offset, isTombstone }: StoredRecord): boolean {
    if (key === null || offset >= this.#endOffset) return true;
    if ((this.#latest.get(key) ?? offset) > offset) return false;
    if (!isTombstone) return true;
    if (offset < this.#plan.tombstoneOffset) return false;
    const { startOffset = offset, endOffset = 0 } = this.#tombstones ?? {};
    this.#tombstones = { startOffset, endOffset: Math.max(endOffset, offset + 1) };
    return true;
  }

  #batchesOf({ baseOffset, end }: Segment): AsyncIterable<Batch> {
    return this.#batches({ startOffset: Math.max(baseOffset, this.#workOffset), endOffset: end.offset });
  }

  async *#batches(range: OffsetRange): AsyncIterable<Batch> {
    for await (const batch of pacedBatches(this.#parts, range)) {
      this.#checkStill();
      yield batch;
    }
  }

  /** Checks inside the change, where nothing can slip in, but throws outside it, where that does not fail the log. */
  async #whileStill<T>(work: () => Promise<T>): Promise<T> {
    const done = await this.#host.change(async () => (this.#isStill() ? { result: await work() } : undefined));
    if (done === undefined) throw overtaken();
    return done.result;
  }

  #checkStill(): void {
    if (!this.#isStill()) throw overtaken();
  }

  #isStill(): boolean {
    const { state } = this.#parts;
    const sameRecords = state.compaction.rewinds === this.#rewinds && state.startOffset <= this.#workOffset;
    const wanted = this.#host.usable() && this.#host.settings().cleanupPolicy !== "delete";
    return wanted && sameRecords && state.damage.length === 0;
  }
}

function overtaken(): TidemarkError {
  return new TidemarkError("ABORTED", "The log changed during compaction.");
}
