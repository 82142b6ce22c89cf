import type { CompactionRecord } from "./compaction-progress.js";
import { sealJson, unsealJson } from "./envelope.js";
import type { EpochStart } from "./epoch-table.js";
import type { OffsetRange } from "./log.js";
import type { Boundary, Hole } from "./segment.js";

/** The flushed part of a segment. */
export interface SegmentRecord {
  readonly baseOffset: number;
  readonly end: Boundary;
  readonly maxTimestampMs: number;
  readonly createdWallMs: number;
  readonly holes: readonly Hole[];
}

/** While the swap file with this serial exists, it is the segment at `baseOffset`. */
export interface Swap {
  readonly serial: number;
  readonly baseOffset: number;
}

/** What recovery may take on trust. Replacing it is the one step in which a cut, a reset or a swap takes effect. */
export interface Checkpoint {
  readonly startOffset: number;
  /** All below was flushed: bad bytes there are damage, and above it they are a torn tail. */
  readonly flushedOffset: number;
  readonly highWaterMark: number;
  /** Whatever the files hold past `flushedOffset` was cut off and must not come back. */
  readonly tailIsVoid: boolean;
  /** May run ahead of `flushedOffset`, because an epoch is saved before its first batch is written. */
  readonly epochs: readonly EpochStart[];
  readonly epochGaps: readonly OffsetRange[];
  readonly segments: readonly SegmentRecord[];
  /** The last one made, finished or not. */
  readonly swap?: Swap | undefined;
  readonly compaction?: CompactionRecord | undefined;
}

export const emptyCheckpoint: Checkpoint = {
  startOffset: 0,
  flushedOffset: 0,
  highWaterMark: 0,
  tailIsVoid: false,
  epochs: [],
  epochGaps: [],
  segments: [],
};

export function encodeCheckpoint(checkpoint: Checkpoint): Buffer {
  return sealJson("ckpt", checkpoint);
}

export function decodeCheckpoint(bytes: Buffer | undefined): Checkpoint | undefined {
  return unsealJson<Checkpoint>("ckpt", bytes);
}
