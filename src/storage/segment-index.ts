import type { BatchHeader } from "../records/batch.js";
import { seal, unseal } from "./envelope.js";
import { lastPassing } from "./search.js";
import type { Boundary } from "./segment.js";

/** Every batch begins less than this far past an entry. */
export const indexIntervalBytes = 16 * 1024;

/** An entry is three doubles: offset, position, and the greatest timestamp before it in the segment. */
const entryBytes = 24;

/**
 * A sparse map from offsets and times to positions, for a prefix of one segment. Whoever passes the end of that prefix,
 * appending or reading, extends it; so a missing index is simply one that covers nothing yet.
 */
export class SegmentIndex {
  #entries: Buffer;
  #count = 1;
  #savedCount = 1;
  #covered: Boundary;
  #maxTimestampMs = -1;

  constructor(baseOffset: number) {
    this.#entries = Buffer.alloc(entryBytes * 4);
    this.#covered = { offset: baseOffset, position: 0 };
    this.#put(0, this.#covered);
  }

  /** The saved index, or an empty one if that is damaged or does not describe the segment that ends at `end`. */
  static decode(bytes: Buffer | undefined, baseOffset: number, end: Boundary): SegmentIndex {
    const entries = unseal("indx", bytes);
    const index = new SegmentIndex(baseOffset);
    if (entries === undefined || entries.length < entryBytes || entries.length % entryBytes !== 0) return index;
    index.#entries = entries;
    index.#savedCount = entries.length / entryBytes;
    index.#keep(index.#savedCount);
    const { offset, position } = index.#covered;
    const fits = index.#entry(0).offset === baseOffset && offset < end.offset && position < end.position;
    return fits && index.#isOrdered() ? index : new SegmentIndex(baseOffset);
  }

  /** The end of the prefix that the index describes. */
  get covered(): Boundary {
    return this.#covered;
  }

  get maxTimestampMs(): number {
    return this.#maxTimestampMs;
  }

  get memoryBytes(): number {
    return this.#entries.length;
  }

  get unsaved(): boolean {
    return this.#count > this.#savedCount;
  }

  /** Takes in a batch if it is the next one past the covered prefix. */
  add(header: BatchHeader): void {
    const at = this.#covered;
    if (header.baseOffset !== at.offset) return;
    if (at.position - this.#field(this.#count - 1, 1) >= indexIntervalBytes) this.#put(this.#count++, at);
    this.#covered = { offset: header.endOffset, position: at.position + header.sizeBytes };
    this.#maxTimestampMs = Math.max(this.#maxTimestampMs, header.maxTimestampMs);
  }

  /** Extends the prefix over a hole that it has reached. Repair drops the index, which lacks the hole's timestamps. */
  skipTo(end: Boundary): void {
    if (end.offset >= this.#covered.offset && end.position >= this.#covered.position) this.#covered = end;
  }

  /** The nearest known boundary at or below `offset`. */
  floor(offset: number): Boundary {
    return offset >= this.#covered.offset ? this.#covered : this.#entry(this.#lastAtMost(0, offset));
  }

  floorOfPosition(position: number): Boundary {
    return this.#entry(this.#lastAtMost(1, position));
  }

  /** The nearest known boundary below which every record is older than `timestampMs`. */
  floorOfTime(timestampMs: number): Boundary {
    return this.#entry(
      Math.max(
        0,
        lastPassing(0, this.#count, (index) => this.#field(index, 2) < timestampMs),
      ),
    );
  }

  /** The first entry above `offset`. */
  above(offset: number): Boundary | undefined {
    const index = this.#lastAtMost(0, offset) + 1;
    return index < this.#count ? this.#entry(index) : undefined;
  }

  /** Forgets all from `offset` on, and that the index was ever saved. */
  truncate(offset: number): void {
    this.#keep(this.#lastAtMost(0, offset - 1) + 1);
    this.#savedCount = 1;
  }

  /** Passes the entries below `offset` to `write`, if any of them is new. */
  async save(offset: number, write: (bytes: Buffer) => Promise<void>): Promise<void> {
    const count = this.#lastAtMost(0, offset - 1) + 1;
    if (count <= this.#savedCount) return;
    await write(seal("indx", this.#entries.subarray(0, count * entryBytes)));
    this.#savedCount = count;
  }

  #isOrdered(): boolean {
    for (let index = 1; index < this.#count; index++) {
      for (const field of [0, 1]) {
        const value = this.#field(index, field);
        if (!Number.isSafeInteger(value) || value < this.#field(index - 1, field)) return false;
      }
    }
    return this.#field(0, 1) === 0;
  }

  #keep(count: number): void {
    this.#count = count;
    this.#covered = this.#entry(count - 1);
    this.#maxTimestampMs = this.#field(count - 1, 2);
  }

  #put(index: number, at: Boundary): void {
    const start = index * entryBytes;
    if (start === this.#entries.length) this.#entries = Buffer.concat([this.#entries], start * 2);
    this.#entries.writeDoubleLE(at.offset, start);
    this.#entries.writeDoubleLE(at.position, start + 8);
    this.#entries.writeDoubleLE(this.#maxTimestampMs, start + 16);
  }

  #field(index: number, field: number): number {
    return this.#entries.readDoubleLE(index * entryBytes + field * 8);
  }

  #entry(index: number): Boundary {
    return { offset: this.#field(index, 0), position: this.#field(index, 1) };
  }

  #lastAtMost(field: number, value: number): number {
    return Math.max(
      0,
      lastPassing(0, this.#count, (index) => this.#field(index, field) <= value),
    );
  }
}
