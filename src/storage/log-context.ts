import type { Clock } from "../platform/clock.js";
import type { Disk } from "../platform/disk.js";
import type { CheckpointScheduler } from "./checkpoint-scheduler.js";
import type { DiskSpace } from "./disk-space.js";
import type { FilePool } from "./file-pool.js";
import type { IndexCache } from "./index-cache.js";
import type { TailCache } from "./tail-cache.js";

/** What the logs of one store share. */
export interface LogContext {
  readonly clock: Clock;
  readonly disk: Disk;
  readonly pool: FilePool;
  readonly cache: TailCache;
  readonly indexes: IndexCache;
  readonly space: DiskSpace;
  readonly checkpoints: CheckpointScheduler;
  onFlush(durationMs: number): void;
}
