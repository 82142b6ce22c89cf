import type { PartitionKey } from "../metadata/records.js";
import type { StoredOffset } from "./records.js";

export interface OffsetEntry extends PartitionKey {
  readonly value: StoredOffset;
}

/** More than a record's framing, its key without the group id and its value without the metadata. */
const entryOverheadBytes = 96;

/** One group's offsets. They belong to topic ids, so a new topic with an old name has none. */
export class OffsetTable {
  readonly #entries = new Map<string, OffsetEntry>();
  readonly #groupIdBytes: number;
  #sizeBytes = 0;

  constructor(groupId: string) {
    this.#groupIdBytes = Buffer.byteLength(groupId);
  }

  /** At least what the offsets take as records. */
  get sizeBytes(): number {
    return this.#sizeBytes;
  }

  get all(): OffsetEntry[] {
    return [...this.#entries.values()];
  }

  get(key: PartitionKey): OffsetEntry | undefined {
    return this.#entries.get(offsetKey(key));
  }

  /** How much `set` would add to `sizeBytes`. */
  growthBytes(key: PartitionKey, value: StoredOffset | undefined): number {
    return this.#bytesOf(value) - this.#bytesOf(this.get(key)?.value);
  }

  set({ topicId, partition }: PartitionKey, value: StoredOffset | undefined): void {
    const key = { topicId, partition };
    this.#sizeBytes += this.growthBytes(key, value);
    if (value === undefined) this.#entries.delete(offsetKey(key));
    else this.#entries.set(offsetKey(key), { ...key, value });
  }

  #bytesOf(value: StoredOffset | undefined): number {
    return value === undefined ? 0 : entryOverheadBytes + this.#groupIdBytes + Buffer.byteLength(value.metadata);
  }
}

export function offsetKey({ topicId, partition }: PartitionKey): string {
  return `${topicId}/${partition}`;
}
