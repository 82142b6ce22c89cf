import type { OffsetRange } from "./log.js";
import { type Milestone, Timeline } from "./timeline.js";

/** The form in which a checkpoint holds a `CompactionProgress`. */
export interface CompactionRecord {
  readonly compactedOffset: number;
  readonly tombstones: OffsetRange | null;
  readonly clockMs: number;
  readonly committed: readonly Milestone[];
  readonly compactedEverywhere: readonly Milestone[];
}

/** How far a log is compacted, and how old its records are. To lose any of it only makes compaction later. */
export class CompactionProgress {
  /** Below this, the log holds no two records with one key. */
  compactedOffset: number;
  /** Spans the tombstones that the last pass left below `compactedOffset`. */
  tombstones: OffsetRange | null;
  /** Sums the monotonic time for which the log has been open. No producer and no wall clock can move it. */
  clockMs: number;
  readonly committed: Timeline;
  /** Offsets through which all replicas were seen to be compacted at one moment. */
  readonly compactedEverywhere: Timeline;
  /** Rises whenever the log may have lost records, or been given some that it had removed. */
  rewinds = 0;
  /** A pass up to here is due, however little is dirty. */
  wantedOffset = 0;
  /** How far the passes since the log was opened may have gone. */
  reachedOffset = 0;

  constructor(record?: CompactionRecord) {
    this.compactedOffset = record?.compactedOffset ?? 0;
    this.tombstones = record?.tombstones ?? null;
    this.clockMs = record?.clockMs ?? 0;
    this.committed = new Timeline(record?.committed);
    this.compactedEverywhere = new Timeline(record?.compactedEverywhere);
  }

  /** A less compacted replica's batches are going in at `offset`. */
  refill(offset: number): void {
    this.rewinds++;
    this.compactedOffset = Math.min(this.compactedOffset, offset);
  }

  truncate(offset: number): void {
    this.refill(offset);
    this.wantedOffset = Math.min(this.wantedOffset, offset);
    this.reachedOffset = Math.min(this.reachedOffset, offset);
    this.committed.truncate(offset);
    this.compactedEverywhere.truncate(offset);
  }

  /** Undefined for a log that was never compacted. */
  toRecord(): CompactionRecord | undefined {
    const { compactedOffset, tombstones, clockMs, committed, compactedEverywhere } = this;
    if (compactedOffset === 0 && committed.offset === 0) return undefined;
    return {
      compactedOffset,
      tombstones,
      clockMs,
      committed: committed.milestones,
      compactedEverywhere: compactedEverywhere.milestones,
    };
  }
}
