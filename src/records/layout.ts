/** Where each field of a record batch (Kafka's magic 2) starts. All are big-endian and, but for the CRC, signed. */
export const fieldAt = {
  baseOffset: 0,
  /** Counts the bytes that follow this field. */
  length: 8,
  leaderEpoch: 12,
  magic: 16,
  /** Covers everything after itself, so a leader stamps offset and epoch without reading the records. */
  crc: 17,
  attributes: 21,
  lastOffsetDelta: 23,
  baseTimestamp: 27,
  maxTimestamp: 35,
  producerId: 43,
  producerEpoch: 51,
  baseSequence: 53,
  recordCount: 57,
  records: 61,
} as const;

export const batchMagic = 2;

export const attributeBits = {
  compression: 0x07,
  logAppendTime: 0x08,
  transactional: 0x10,
  control: 0x20,
} as const;

const twoTo32 = 2 ** 32;

/** Beyond 2^53 the result is rounded, and then fails `Number.isSafeInteger`. */
export function readInt64(buffer: Buffer, position: number): number {
  return buffer.readInt32BE(position) * twoTo32 + buffer.readUInt32BE(position + 4);
}

export function writeInt64(buffer: Buffer, value: number, position: number): void {
  const high = Math.floor(value / twoTo32);
  buffer.writeInt32BE(high, position);
  buffer.writeUInt32BE(value - high * twoTo32, position + 4);
}
