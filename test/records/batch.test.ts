import fc from "fast-check";
import { expect, test } from "vitest";
import {
  batchesIn,
  checkBatchAt,
  nextSequence,
  readBatchHeader,
  stampBatch,
  stampProducer,
} from "../../src/records/batch.js";
import { crc32c } from "../../src/records/checksum.js";
import { decodeBatch } from "../../src/records/decode.js";
import { fieldAt } from "../../src/records/layout.js";
import { batchOf, edited } from "./batches.js";

const pair = (): Buffer =>
  batchOf([
    { key: "a", value: "1", timestampMs: 9 },
    { key: "b", value: "2", timestampMs: 5 },
  ]);

test("the checksum is CRC-32C, and can be continued", () => {
  expect(crc32c(Buffer.from("123456789"))).toBe(0xe3069283);
  expect(crc32c(Buffer.from("6789"), crc32c(Buffer.from("12345")))).toBe(0xe3069283);
});

test("stamps keep a batch valid, with offsets and ids beyond 32 bits", () => {
  const batch = pair();
  const producer = { producerId: Number.MAX_SAFE_INTEGER, producerEpoch: 4, baseSequence: 2 ** 31 - 1 };
  stampProducer(batch, producer);
  stampBatch(batch, { baseOffset: 2 ** 45, leaderEpoch: 7 });
  expect(checkBatchAt(batch, 0)).toEqual({
    ...producer,
    baseOffset: 2 ** 45,
    endOffset: 2 ** 45 + 2,
    sizeBytes: batch.length,
    leaderEpoch: 7,
    recordCount: 2,
    maxTimestampMs: 9,
    compression: "none",
  });
  expect(decodeBatch(batch).map(({ offset }) => offset)).toEqual([2 ** 45, 2 ** 45 + 1]);
});

test("sequences wrap to zero", () => {
  expect([nextSequence(5, 3), nextSequence(2 ** 31 - 1, 1), nextSequence(2 ** 31 - 2, 5)]).toEqual([8, 0, 3]);
});

test("batches are found one after another, and a cut one is an error", () => {
  const batch = pair();
  const both = Buffer.concat([batch, batch]);
  expect(Array.from(batchesIn(both), ({ bytes }) => bytes)).toEqual([batch, batch]);
  expect(checkBatchAt(both, batch.length)).toEqual(readBatchHeader(batch));
  expect(() => [...batchesIn(both.subarray(0, -1))]).toThrow(/CORRUPT_BATCH/);
});

test("a stored batch may hold fewer records than offsets, but not more", () => {
  const spanning = (delta: number): Buffer =>
    edited(pair(), (copy) => copy.writeInt32BE(delta, fieldAt.lastOffsetDelta));
  expect(checkBatchAt(spanning(9), 0)).toMatchObject({ recordCount: 2, endOffset: 10 });
  expect(decodeBatch(spanning(9))).toHaveLength(2);
  expect(checkBatchAt(spanning(0), 0)).toBe("2 records do not fit 1 offsets");
});

test("every cut, and every flipped bit outside offset and epoch, is noticed", () => {
  const batch = pair();
  for (let position = 0; position < batch.length; position++) {
    expect(checkBatchAt(batch.subarray(0, position), 0)).toBeTypeOf("string");
    if (position < fieldAt.length || (position >= fieldAt.leaderEpoch && position < fieldAt.magic)) continue;
    for (let bit = 0; bit < 8; bit++) {
      const damaged = Buffer.from(batch);
      damaged[position] = batch.readUInt8(position) ^ (1 << bit);
      expect(checkBatchAt(damaged, 0)).toBeTypeOf("string");
      expect(() => decodeBatch(damaged)).toThrow(/CORRUPT_BATCH/);
    }
  }
});

test("arbitrary bytes at any position get a reason, never an exception", () => {
  const bytes = fc.uint8Array({ maxLength: 200, size: "max" });
  fc.assert(
    fc.property(bytes, fc.integer({ min: -5, max: 210 }), (noise, position) => {
      const buffer = Buffer.from(noise);
      buffer[position + fieldAt.magic] = 2;
      expect(checkBatchAt(buffer, position)).toBeTypeOf("string");
    }),
    { seed: 1, numRuns: 1000 },
  );
});
