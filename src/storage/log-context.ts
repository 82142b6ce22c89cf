import type { Clock } from "../platform/clock.js";
import type { Disk } from "../platform/disk.js";
import type { SerialQueue } from "../platform/serial-queue.js";
import type { CheckpointScheduler } from "./checkpoint-scheduler.js";
import type { DiskSpace } from "./disk-space.js";
import type { FilePool } from "./file-pool.js";
import type { IndexCache } from "./index-cache.js";
import type { TailCache } from "./tail-cache.js";

/** One pass and one digest run at a time, each with `memoryBytes` for its keys. */
export interface CompactionContext {
  readonly memoryBytes: number;
  readonly seed: number;
  readonly passes: SerialQueue;
  readonly digests: SerialQueue;
  /** Counts the logs opened, so that each opening has a number of its own. */
  openings: number;
}

/** What the logs of one store share. */
export interface LogContext {
  readonly clock: Clock;
  readonly disk: Disk;
  readonly pool: FilePool;
  readonly cache: TailCache;
  readonly indexes: IndexCache;
  readonly space: DiskSpace;
  readonly checkpoints: CheckpointScheduler;
  readonly compaction: CompactionContext;
  onFlush(durationMs: number): void;
}
