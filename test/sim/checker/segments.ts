import { crc32c } from "@node-rs/crc32";
import { type Compression, decompress } from "../../../src/records/compression.js";

// The checker's own reading of Kafka's record batch, so that a mistake in the broker's cannot hide itself.
const at = {
  length: 8,
  leaderEpoch: 12,
  magic: 16,
  crc: 17,
  attributes: 21,
  lastOffsetDelta: 23,
  count: 57,
  records: 61,
};
const codecs: readonly Compression[] = ["none", "gzip", "snappy", "lz4", "zstd"];

/** A producer is not told which epoch wrote its batch. */
export const unknownEpoch = -1;

export interface Batch {
  readonly baseOffset: number;
  readonly endOffset: number;
  readonly leaderEpoch: number;
  /** Covers the records and their producer, but neither the offset nor the epoch. */
  readonly crc: number;
  readonly sizeBytes: number;
  readonly recordCount: number;
  /** A copy of the batch as it was found. */
  readonly bytes: Buffer;
}

export interface KeyedRecord {
  readonly offset: number;
  readonly leaderEpoch: number;
  readonly key: string | null;
  readonly isTombstone: boolean;
  readonly crc: number;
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
  const leaderEpoch = bytes.readInt32BE(position + at.leaderEpoch);
  const recordCount = bytes.readInt32BE(position + at.count);
  const copy = Buffer.from(bytes.subarray(position, position + sizeBytes));
  return { baseOffset, endOffset, leaderEpoch, crc, sizeBytes, recordCount, bytes: copy };
}

const parsedRecords = new WeakMap<Batch, KeyedRecord[]>();

export function recordsIn(batch: Batch): KeyedRecord[] {
  const records = parsedRecords.get(batch) ?? parseRecords(batch);
  parsedRecords.set(batch, records);
  return records;
}

function parseRecords({ baseOffset, leaderEpoch, recordCount, bytes }: Batch): KeyedRecord[] {
  const codec = codecs[bytes.readUInt16BE(at.attributes) & 7] ?? "none";
  const body = decompress(codec, bytes.subarray(at.records), 2 ** 30);
  let position = 0;
  const varint = (): number => {
    let zigzag = 0;
    for (let scale = 1, more = true; more; scale *= 128) {
      const byte = body.readUInt8(position++);
      zigzag += (byte & 127) * scale;
      more = byte > 127;
    }
    return zigzag % 2 === 0 ? zigzag / 2 : -(zigzag + 1) / 2;
  };
  return Array.from({ length: recordCount }, () => {
    const length = varint();
    const end = position + length;
    const crc = crc32c(body.subarray(position++, end));
    varint(); // The timestamp.
    const offset = baseOffset + varint();
    const keyLength = varint();
    const key = keyLength < 0 ? null : body.toString("latin1", position, position + keyLength);
    position += Math.max(0, keyLength);
    const isTombstone = varint() < 0 && key !== null;
    position = end;
    return { offset, leaderEpoch, key, isTombstone, crc };
  });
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
