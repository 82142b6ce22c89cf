import type { PartitionKey } from "../../../src/metadata/records.js";
import type { SimDisk } from "../sim-disk.js";
import { SimFile } from "../sim-file.js";
import type { View } from "../sim-file-tree.js";
import { isThinned } from "./keys.js";
import { type Batch, SegmentIndex } from "./segments.js";

export const dataDir = "/data";
export const partitionsDir = `${dataDir}/partitions`;
export const raftDir = `${dataDir}/raft`;

export function folderOf(disk: SimDisk, { topicId, partition }: PartitionKey): string | undefined {
  for (const name of disk.entries(partitionsDir).keys()) {
    if (name.endsWith(`-${partition}-${topicId}`)) return `${partitionsDir}/${name}`;
  }
  return undefined;
}

/** The start that a replica's folder announces, which retention writes there before it deletes anything. */
export function announcedStart(disk: SimDisk, key: PartitionKey): number {
  const folder = folderOf(disk, key);
  const names = folder === undefined ? [] : [...disk.entries(folder).keys()];
  return Math.max(0, ...names.map((name) => Number(/^(\d+)\.(start|expired)$/.exec(name)?.[1] ?? 0)));
}

export function isSegment(path: string): boolean {
  return path.endsWith(".log");
}

/** A segment that is being written to replace others. */
export function isSwapFile(path: string): boolean {
  return path.endsWith(".swap");
}

/** Reads replicas straight from simulated disks, at no cost in simulated time. */
export class ReplicaFiles {
  readonly #indexes = { cached: new WeakMap<SimFile, SegmentIndex>(), durable: new WeakMap<SimFile, SegmentIndex>() };

  /** The good batches of one replica, by base offset. */
  batches(disk: SimDisk, key: PartitionKey, view: View): Map<number, Batch> {
    const batches = new Map<number, Batch>();
    for (const index of this.#segments(disk, key, view)) {
      for (const batch of index.batches.values()) batches.set(batch.baseOffset, batch);
    }
    return batches;
  }

  /** Whether it has the batch, or what compaction has left of it, as it may when a late retry is acknowledged. */
  holds(disk: SimDisk, key: PartitionKey, view: View, { baseOffset, endOffset, crc }: Batch): boolean {
    const segments = this.#segments(disk, key, view);
    const standsForIt = (batch: Batch): boolean =>
      isThinned(batch) && batch.baseOffset <= baseOffset && endOffset <= batch.endOffset;
    return (
      segments.some((index) => index.batches.get(baseOffset)?.crc === crc) ||
      segments.some((index) => [...index.batches.values()].some(standsForIt))
    );
  }

  #segments(disk: SimDisk, key: PartitionKey, view: View): SegmentIndex[] {
    const folder = folderOf(disk, key);
    const segments: SegmentIndex[] = [];
    for (const [name, file] of folder === undefined ? [] : disk.entries(folder, view)) {
      if (!(file instanceof SimFile && isSegment(name))) continue;
      let index = this.#indexes[view].get(file);
      if (index === undefined) {
        index = new SegmentIndex();
        this.#indexes[view].set(file, index);
      }
      if (!index.isAt(file.version)) index.update(file[view], file.version);
      segments.push(index);
    }
    return segments;
  }
}
