import { crc32c } from "@node-rs/crc32";

// The checker's own reading of Kafka's record batch, so that a mistake in the broker's cannot hide itself.
const at = { length: 8, leaderEpoch: 12, magic: 16, crc: 17, attributes: 21, lastOffsetDelta: 23, records: 61 };

/** A producer is not told which epoch wrote its batch. */
export const unknownEpoch = -1;

export interface Batch {
  readonly baseOffset: number;
  readonly endOffset: number;
  readonly leaderEpoch: number;
  /** Covers the records and their producer, but neither the offset nor the epoch. */
  readonly crc: number;
  readonly sizeBytes: number;
}

/** The whole batch with a good checksum that begins at `position`, if there is one. */
export function batchAt(bytes: Buffer, position: number): Batch | undefined {
  if (position + at.records > bytes.length || bytes[position + at.magic] !== 2) return undefined;
  const sizeBytes = at.leaderEpoch + bytes.readInt32BE(position + at.length);
  if (sizeBytes < at.records || position + sizeBytes > bytes.length) return undefined;
  const crc = bytes.readUInt32BE(position + at.crc);
  if (crc32c(bytes.subarray(position + at.attributes, position + sizeBytes)) !== crc) return undefined;
  const baseOffset = bytes.readInt32BE(position) * 2 ** 32 + bytes.readUInt32BE(position + 4);
  const endOffset = baseOffset + bytes.readInt32BE(position + at.lastOffsetDelta) + 1;
  return { baseOffset, endOffset, leaderEpoch: bytes.readInt32BE(position + at.leaderEpoch), crc, sizeBytes };
}

/** Every good batch in `bytes`, those that follow damage included. */
export function scanBatches(bytes: Buffer, from = 0): { batches: Batch[]; endPosition: number } {
  const batches: Batch[] = [];
  let endPosition = from;
  for (let position = from; position + at.records <= bytes.length; ) {
    const batch = batchAt(bytes, position);
    position += batch?.sizeBytes ?? 1;
    if (batch === undefined) continue;
    batches.push(batch);
    endPosition = position;
  }
  return { batches, endPosition };
}

export function describeBatch({ baseOffset, endOffset, leaderEpoch, crc }: Batch): string {
  return `[${baseOffset}, ${endOffset})${leaderEpoch === unknownEpoch ? "" : ` of epoch ${leaderEpoch}`} with CRC ${crc.toString(16)}`;
}

/** The batches of one file that keeps changing. It parses only what was appended, unless older bytes changed too. */
export class SegmentIndex {
  readonly batches = new Map<number, Batch>();
  #parsed: Buffer = Buffer.alloc(0);
  #version = -1;

  isAt(version: number): boolean {
    return version === this.#version;
  }

  update(bytes: Buffer, version: number): void {
    const appended = this.#parsed.equals(bytes.subarray(0, this.#parsed.length));
    if (!appended) this.batches.clear();
    const { batches, endPosition } = scanBatches(bytes, appended ? this.#parsed.length : 0);
    for (const batch of batches) this.batches.set(batch.baseOffset, batch);
    this.#parsed = Buffer.from(bytes.subarray(0, endPosition));
    this.#version = version;
  }
}
