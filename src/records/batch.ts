import { TidemarkError } from "../platform/errors.js";
import { crc32c } from "./checksum.js";
import { type Compression, compressions } from "./compression.js";
import { attributeBits, batchMagic, fieldAt, readInt64, writeInt64 } from "./layout.js";

export interface ProducerStamp {
  /** -1 if the producer is not idempotent; the other two fields then mean nothing. */
  readonly producerId: number;
  readonly producerEpoch: number;
  readonly baseSequence: number;
}

export interface BatchHeader extends ProducerStamp {
  readonly baseOffset: number;
  /** One past the batch's last offset. */
  readonly endOffset: number;
  /** The whole batch, header included. */
  readonly sizeBytes: number;
  readonly leaderEpoch: number;
  readonly recordCount: number;
  readonly maxTimestampMs: number;
  readonly compression: Compression;
}

export const batchHeaderBytes: number = fieldAt.records;

/** Reads the header of a batch that is known to be good. Only the header need be present. */
export function readBatchHeader(buffer: Buffer, position = 0): BatchHeader {
  const baseOffset = readInt64(buffer, position + fieldAt.baseOffset);
  return {
    baseOffset,
    endOffset: baseOffset + buffer.readInt32BE(position + fieldAt.lastOffsetDelta) + 1,
    sizeBytes: sizeOf(buffer, position),
    leaderEpoch: buffer.readInt32BE(position + fieldAt.leaderEpoch),
    recordCount: buffer.readInt32BE(position + fieldAt.recordCount),
    maxTimestampMs: readInt64(buffer, position + fieldAt.maxTimestamp),
    producerId: readInt64(buffer, position + fieldAt.producerId),
    producerEpoch: buffer.readInt16BE(position + fieldAt.producerEpoch),
    baseSequence: buffer.readInt32BE(position + fieldAt.baseSequence),
    compression: compressions[compressionCodeOf(buffer, position)] ?? "none",
  };
}

/**
 * The header of the batch at `position` if the batch is whole and undamaged, or else the reason. Never throws.
 * The CRC does not cover base offset and leader epoch: only their place in a log can vouch for those.
 */
export function checkBatchAt(buffer: Buffer, position: number): BatchHeader | string {
  return framingProblem(buffer, position) ?? checksumProblem(buffer, position) ?? checkFields(buffer, position);
}

/** Why the bytes at `position` are not one whole batch of our format, if they are not. */
export function framingProblem(buffer: Buffer, position: number): string | undefined {
  const available = buffer.length - position;
  if (!(position >= 0 && available >= batchHeaderBytes)) {
    return `only ${Math.max(available, 0)} bytes are there, and a batch header takes ${batchHeaderBytes}`;
  }
  const magic = buffer.readInt8(position + fieldAt.magic);
  if (magic !== batchMagic) return `the format (magic) is ${magic}, not ${batchMagic}`;
  const sizeBytes = sizeOf(buffer, position);
  if (sizeBytes < batchHeaderBytes) return `the batch claims ${sizeBytes} bytes, less than its own header`;
  if (sizeBytes > available) return `the batch claims ${sizeBytes} bytes and only ${available} are there`;
  return undefined;
}

/** For a batch that has no `framingProblem`. */
export function checksumProblem(buffer: Buffer, position: number): string | undefined {
  const stored = buffer.readUInt32BE(position + fieldAt.crc);
  const actual = checksumOf(buffer, position);
  if (stored === actual) return undefined;
  return `the checksum is 0x${stored.toString(16)} but the bytes give 0x${actual.toString(16)}`;
}

/** The header, or the first field in it that no batch may have. */
export function checkFields(buffer: Buffer, position: number): BatchHeader | string {
  const header = readBatchHeader(buffer, position);
  const { baseOffset, endOffset, recordCount, leaderEpoch, maxTimestampMs, producerId } = header;
  const code = compressionCodeOf(buffer, position);
  if (code >= compressions.length) return `compression type ${code} is unknown`;
  if (baseOffset < 0 || endOffset <= baseOffset || !Number.isSafeInteger(endOffset)) {
    return `offsets ${baseOffset} to ${endOffset} are not a range within 0 to 2^53`;
  }
  // Fewer records than offsets is legal in this format: removing a record leaves the others their offsets.
  if (recordCount < 0 || recordCount > endOffset - baseOffset) {
    return `${recordCount} records do not fit ${endOffset - baseOffset} offsets`;
  }
  if (leaderEpoch < -1) return `leader epoch ${leaderEpoch} is below -1`;
  if (!isSafeOrUnset(maxTimestampMs)) return `max timestamp ${maxTimestampMs} is outside -1 to 2^53`;
  if (!isSafeOrUnset(producerId)) return `producer id ${producerId} is outside -1 to 2^53`;
  return header;
}

/** Splits batches that are known to be good. `bytes` is a view of `buffer`. */
export function* batchesIn(buffer: Buffer): Iterable<{ header: BatchHeader; bytes: Buffer }> {
  for (let position = 0; position < buffer.length; ) {
    const problem = framingProblem(buffer, position);
    // Without this, a bad length would spin here for ever or hand out half a batch.
    if (problem !== undefined) throw new TidemarkError("CORRUPT_BATCH", `At byte ${position}, ${problem}.`);
    const header = readBatchHeader(buffer, position);
    yield { header, bytes: buffer.subarray(position, position + header.sizeBytes) };
    position += header.sizeBytes;
  }
}

/** Gives a batch its place in a log, in place. */
export function stampBatch(batch: Buffer, place: { baseOffset: number; leaderEpoch: number }): void {
  writeInt64(batch, place.baseOffset, fieldAt.baseOffset);
  batch.writeInt32BE(place.leaderEpoch, fieldAt.leaderEpoch);
}

/** Rewrites the producer fields and the CRC, in place. */
export function stampProducer(batch: Buffer, producer: ProducerStamp): void {
  writeInt64(batch, producer.producerId, fieldAt.producerId);
  batch.writeInt16BE(producer.producerEpoch, fieldAt.producerEpoch);
  batch.writeInt32BE(producer.baseSequence, fieldAt.baseSequence);
  stampChecksum(batch);
}

export function stampChecksum(batch: Buffer): void {
  batch.writeUInt32BE(checksumOf(batch, 0), fieldAt.crc);
}

/** The sequence number `count` records on. After 2^31 - 1 comes 0. */
export function nextSequence(sequence: number, count: number): number {
  return (sequence + count) % 2 ** 31;
}

/** Offsets, timestamps and producer ids are JavaScript numbers, with -1 for "none". */
export function isSafeOrUnset(value: number): boolean {
  return value >= -1 && Number.isSafeInteger(value);
}

function sizeOf(buffer: Buffer, position: number): number {
  return fieldAt.leaderEpoch + buffer.readInt32BE(position + fieldAt.length);
}

function compressionCodeOf(buffer: Buffer, position: number): number {
  return buffer.readUInt16BE(position + fieldAt.attributes) & attributeBits.compression;
}

function checksumOf(buffer: Buffer, position: number): number {
  return crc32c(buffer.subarray(position + fieldAt.attributes, position + sizeOf(buffer, position)));
}
