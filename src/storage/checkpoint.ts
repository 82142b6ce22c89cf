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

/** What recovery may take on trust. Replacing it is the one step in which a truncation or a reset takes effect. */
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
