import type { PartitionKey } from "../../../src/metadata/records.js";
import type { SimDisk } from "../sim-disk.js";
import { SimFile } from "../sim-file.js";
import type { View } from "../sim-file-tree.js";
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

export function isSegment(path: string): boolean {
  return path.endsWith(".log");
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

  holds(disk: SimDisk, key: PartitionKey, view: View, { baseOffset, crc }: Batch): boolean {
    return this.#segments(disk, key, view).some((index) => index.batches.get(baseOffset)?.crc === crc);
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
