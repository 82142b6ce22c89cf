import { defined } from "../platform/assert.js";
import type { Checkpoint, Swap } from "./checkpoint.js";
import { CompactionProgress } from "./compaction-progress.js";
import { EpochTable } from "./epoch-table.js";
import type { OffsetRange } from "./log.js";
import { lastPassing } from "./search.js";
import type { Segment } from "./segment.js";

/** A log's shape in memory. It does no I/O, so each change to it is one step that no reader sees half done. */
export class LogState {
  startOffset = 0;
  flushedOffset = 0;
  highWaterMark = 0;
  tailIsVoid = false;
  epochs = new EpochTable();
  compaction = new CompactionProgress();
  swap: Swap | undefined;
  /** An empty log has none; the first may begin below `startOffset`. */
  segments: Segment[] = [];
  #damage: readonly OffsetRange[] = [];

  get active(): Segment | undefined {
    return this.segments.at(-1);
  }

  get endOffset(): number {
    return this.active?.end.offset ?? this.startOffset;
  }

  get sizeBytes(): number {
    return this.segments.reduce((sum, segment) => sum + segment.end.position, 0);
  }

  get damage(): readonly OffsetRange[] {
    return this.#damage;
  }

  damageAt(offset: number): OffsetRange | undefined {
    return this.#damage.find((range) => range.startOffset <= offset && offset < range.endOffset);
  }

  segmentAt(offset: number): Segment {
    const { segments } = this;
    const index = lastPassing(0, segments.length, (at) => (segments[at] as Segment).baseOffset <= offset);
    return defined(segments[index], `the segment of offset ${offset}`);
  }

  /** Brings `damage` up to date with the segments' holes. */
  surveyDamage(): void {
    const ranges: { startOffset: number; endOffset: number }[] = [];
    for (const { start, end } of this.segments.flatMap((segment) => segment.holes)) {
      const startOffset = Math.max(start.offset, this.startOffset);
      const last = ranges.at(-1);
      if (end.offset <= startOffset) continue;
      if (last?.endOffset === startOffset) last.endOffset = end.offset;
      else ranges.push({ startOffset, endOffset: end.offset });
    }
    this.#damage = ranges;
  }

  /** Returns the segments that fall out of the log. */
  advanceStart(offset: number, claimedEpoch?: number): Segment[] {
    const dropped = this.segments.filter((segment) => segment.end.offset <= offset);
    this.segments = this.segments.slice(dropped.length);
    this.startOffset = offset;
    this.highWaterMark = Math.max(this.highWaterMark, offset);
    this.flushedOffset = Math.max(this.flushedOffset, offset);
    this.epochs.advanceStart(offset, claimedEpoch);
    this.surveyDamage();
    return dropped;
  }

  toCheckpoint(segments: readonly Segment[] = this.segments): Checkpoint {
    const flushed = segments.filter((segment) => segment.flushed.offset > segment.baseOffset);
    return {
      startOffset: this.startOffset,
      flushedOffset: this.flushedOffset,
      highWaterMark: this.highWaterMark,
      tailIsVoid: this.tailIsVoid,
      epochs: this.epochs.entries,
      epochGaps: this.epochs.gaps,
      segments: flushed.map((segment) => ({
        baseOffset: segment.baseOffset,
        end: segment.flushed,
        maxTimestampMs: segment.maxTimestampMs,
        createdWallMs: segment.createdWallMs,
        holes: segment.holesBelow(segment.flushed),
      })),
      swap: this.swap,
      compaction: this.compaction.toRecord(),
    };
  }
}
