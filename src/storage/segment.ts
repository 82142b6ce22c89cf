import type { BatchHeader } from "../records/batch.js";
import type { PooledFile } from "./file-pool.js";
import type { SegmentIndex } from "./segment-index.js";

/** A place between two batches: the offset that follows it, and its byte position in the segment's file. */
export interface Boundary {
  readonly offset: number;
  readonly position: number;
}

/**
 * A stretch of a segment that readers step over. It is damage as far as it spans offsets at or above the log's start.
 * One that spans no offsets is padding, left by a repair that needed less room than it had.
 */
export interface Hole {
  readonly start: Boundary;
  readonly end: Boundary;
}

export function isBefore(a: Boundary, b: Boundary): boolean {
  return a.offset < b.offset || (a.offset === b.offset && a.position < b.position);
}

/** What is known of one `.log` file. Segments adjoin: one whose file is missing is all hole. */
export class Segment {
  readonly baseOffset: number;
  readonly file: PooledFile;
  readonly createdWallMs: number;
  end: Boundary;
  written: Boundary;
  flushed: Boundary;
  maxTimestampMs = -1;
  /** In order, and apart from each other. */
  holes: readonly Hole[] = [];
  index: SegmentIndex | undefined;
  /** Rises when bytes are cut, replaced or deleted, which voids whatever a read under way has seen. */
  version = 0;
  /** Compaction wants it or has made it, so the next append begins another. */
  sealed = false;

  constructor(baseOffset: number, file: PooledFile, createdWallMs: number) {
    this.baseOffset = baseOffset;
    this.file = file;
    this.createdWallMs = createdWallMs;
    this.end = this.written = this.flushed = { offset: baseOffset, position: 0 };
  }

  /** Such a segment takes no appends, because its file may be short or gone, and a repair may change its size. */
  get endsInHole(): boolean {
    return this.holes.at(-1)?.end.offset === this.end.offset;
  }

  /** Takes in a batch at the end. */
  extend(header: BatchHeader): void {
    this.index?.add(header);
    this.end = { offset: header.endOffset, position: this.end.position + header.sizeBytes };
    this.maxTimestampMs = Math.max(this.maxTimestampMs, header.maxTimestampMs);
  }

  /** Makes `end` the end of what is appended, written and flushed. */
  settleAt(end: Boundary): void {
    this.end = this.written = this.flushed = end;
    this.holes = this.holesBelow(end);
  }

  holesBelow(limit: Boundary): Hole[] {
    const below = this.holes.filter((hole) => isBefore(hole.start, limit));
    return below.map((hole) => (isBefore(limit, hole.end) ? { start: hole.start, end: limit } : hole));
  }

  /** The hole in which `at` lies, or else the next one. */
  holeFrom(at: Boundary): Hole | undefined {
    return this.holes.find((hole) => isBefore(at, hole.end));
  }

  addHole(hole: Hole): void {
    const earlier = this.holes.filter((other) => isBefore(other.end, hole.start));
    const later = this.holes.filter((other) => isBefore(hole.end, other.start));
    let { start, end } = hole;
    for (const touching of this.holes.slice(earlier.length, this.holes.length - later.length)) {
      if (isBefore(touching.start, start)) start = touching.start;
      if (isBefore(end, touching.end)) end = touching.end;
    }
    this.holes = [...earlier, { start, end }, ...later];
  }
}
