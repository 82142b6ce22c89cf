import { type BatchHeader, batchHeaderBytes, stampBatch, stampChecksum, stampProducer } from "./batch.js";
import { compress } from "./compression.js";
import { attributeBits, batchMagic, fieldAt, writeInt64 } from "./layout.js";
import { RecordReader } from "./record-reader.js";

// Taking records out of stored batches. A batch keeps its span of offsets, so a log's batches still adjoin.

/** A stored batch passed the limit that held when it was produced, whatever that was. */
export const maxStoredDecompressedBytes: number = 2 ** 30;

/** The format gives a batch's span 32 bits. */
export const maxFillerOffsets: number = 2 ** 31 - 1;

/** Its buffers are views of the batch, or of its decompressed form. */
export interface StoredRecord {
  readonly offset: number;
  readonly timestampMs: number;
  readonly key: Buffer | null;
  /** It has a key, and a null value. */
  readonly isTombstone: boolean;
  /** The whole record as encoded, which thinning never changes. */
  readonly bytes: Buffer;
}

export interface Batch {
  readonly header: BatchHeader;
  readonly bytes: Buffer;
}

type Place = Pick<BatchHeader, "baseOffset" | "endOffset" | "leaderEpoch">;

/** Whether some of the batch's offsets have no record. */
export function hasGaps({ baseOffset, endOffset, recordCount }: BatchHeader): boolean {
  return recordCount < endOffset - baseOffset;
}

/** A filler says only that its offsets are empty and of one epoch, so it can be split, or joined to the next. */
export function isFiller({ recordCount, producerId }: BatchHeader): boolean {
  return recordCount === 0 && producerId < 0;
}

export function filler(place: Place): Buffer {
  const batch = Buffer.alloc(batchHeaderBytes);
  stampBatch(batch, place);
  batch.writeInt32BE(batchHeaderBytes - fieldAt.leaderEpoch, fieldAt.length);
  batch.writeInt8(batchMagic, fieldAt.magic);
  batch.writeInt32BE(place.endOffset - place.baseOffset - 1, fieldAt.lastOffsetDelta);
  writeInt64(batch, -1, fieldAt.baseTimestamp);
  writeInt64(batch, -1, fieldAt.maxTimestamp);
  stampProducer(batch, { producerId: -1, producerEpoch: -1, baseSequence: -1 });
  return batch;
}

/** The records of a batch that is known to be good. */
export function* recordsOf({ header, bytes }: Batch): Iterable<StoredRecord> {
  const reader = new RecordReader(bytes, header, maxStoredDecompressedBytes);
  for (let index = 0; index < header.recordCount; index++) {
    reader.begin();
    const key = reader.field();
    const isTombstone = reader.skipField() < 0 && key !== null;
    const { offsetDelta, timestampMs } = reader;
    yield { offset: header.baseOffset + offsetDelta, timestampMs, key, isTombstone, bytes: reader.skipRest() };
  }
  reader.finish();
}

/** The batch with only the records that pass `keep`: the very same buffer if all do. Its producer and codec stay. */
export function thinBatch(batch: Batch, keep: (record: StoredRecord) => boolean): Buffer {
  const { header, bytes } = batch;
  const kept: Buffer[] = [];
  let maxTimestampMs = -1;
  for (const record of recordsOf(batch)) {
    if (!keep(record)) continue;
    kept.push(record.bytes);
    maxTimestampMs = Math.max(maxTimestampMs, record.timestampMs);
  }
  if (kept.length === header.recordCount) return bytes;

  const records = kept.length === 0 ? [] : [compress(header.compression, Buffer.concat(kept))];
  const thinned = Buffer.concat([bytes.subarray(0, batchHeaderBytes), ...records]);
  // No bytes at all are valid data in no codec.
  if (kept.length === 0) {
    thinned.writeUInt16BE(bytes.readUInt16BE(fieldAt.attributes) & ~attributeBits.compression, fieldAt.attributes);
  }
  thinned.writeInt32BE(thinned.length - fieldAt.leaderEpoch, fieldAt.length);
  writeInt64(thinned, maxTimestampMs, fieldAt.maxTimestamp);
  thinned.writeInt32BE(kept.length, fieldAt.recordCount);
  stampChecksum(thinned);
  return thinned;
}

/** Whether a reader that stands at `offset`, below the batch's end, gets a record out of it. */
export function hasRecordFrom(batch: Batch, offset: number): boolean {
  const { header } = batch;
  if (header.recordCount === 0) return false;
  if (offset <= header.baseOffset || !hasGaps(header)) return true;
  for (const record of recordsOf(batch)) if (record.offset >= offset) return true;
  return false;
}
