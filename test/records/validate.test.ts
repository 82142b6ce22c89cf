import fc from "fast-check";
import { expect, test } from "vitest";
import { hasCode } from "../../src/platform/errors.js";
import { checkBatchAt, stampProducer } from "../../src/records/batch.js";
import { compressions } from "../../src/records/compression.js";
import { decodeBatch } from "../../src/records/decode.js";
import { fieldAt, writeInt64 } from "../../src/records/layout.js";
import { validateBatch } from "../../src/records/validate.js";
import { anyEdits, anyRecords, applyEdits, batchOf, edited, limits, withBody } from "./batches.js";

const one = batchOf([{ key: null, value: null, timestampMs: 50 }]);
const int16 = (value: number, at: number): Buffer => edited(one, (copy) => copy.writeInt16BE(value, at));
const int32 = (value: number, at: number): Buffer => edited(one, (copy) => copy.writeInt32BE(value, at));
const int64 = (value: number, at: number): Buffer => edited(one, (copy) => writeInt64(copy, value, at));
const from = (producerId: number, producerEpoch: number, baseSequence: number): Buffer =>
  edited(one, (copy) => stampProducer(copy, { producerId, producerEpoch, baseSequence }));
/** Zigzag varints: length, attributes, timestamp delta, offset delta, key, value, header count. */
const body = (hex: string): Buffer => withBody(one, Buffer.from(hex.replaceAll(" ", ""), "hex"));

test.each<[string, Buffer]>([
  ["only 0 bytes", Buffer.alloc(0)],
  ["only 67 are there", one.subarray(0, -1)],
  ["exactly one batch", Buffer.concat([one, one])],
  ["(magic) is 1", edited(one, (copy) => copy.writeInt8(1, fieldAt.magic))],
  ["compression type 5", int16(5, fieldAt.attributes)],
  ["log-append time", int16(0x08, fieldAt.attributes)],
  ["transactional", int16(0x10, fieldAt.attributes)],
  ["control batch", int16(0x20, fieldAt.attributes)],
  ["unknown bits", int16(0x40, fieldAt.attributes)],
  ["no records", int32(0, fieldAt.recordCount)],
  ["1 records for 4 offsets", int32(3, fieldAt.lastOffsetDelta)],
  ["not a range", int64(2 ** 53, fieldAt.baseOffset)],
  ["base timestamp", int64(2 ** 60, fieldAt.baseTimestamp)],
  ["max timestamp is 49", int64(49, fieldAt.maxTimestamp)],
  ["max timestamp is 51", int64(51, fieldAt.maxTimestamp)],
  ["producer id 9007199254740992", from(2 ** 53, 0, 0)],
  ["all set or all -1", from(7, -1, 0)],
  ["all set or all -1", from(7, 0, -1)],
  ["all set or all -1", from(-1, -1, 12)],
  ["record 0 is missing", body("")],
  ["claims 7 bytes", body("0e 00 00 00 01 01 00")],
  ["1 bytes follow the 1 records", body("0c 00 00 00 01 01 00 00")],
  ["after its last field", body("0e 00 00 00 01 01 00 00")],
  ["offset delta 1", body("0c 00 00 02 01 01 00")],
  ["timestamp -14", body("0c 00 7f 00 01 01 00")],
  ["field of 9 bytes", body("0c 00 00 00 12 01 00")],
  ["field of -2 bytes", body("0c 00 00 00 03 01 00")],
  ["-1 headers", body("0c 00 00 00 01 01 01")],
  ["key is null", body("10 00 00 00 01 01 02 01 01")],
  ["cut short or too long", body("8c 80 80 80 80 00 00 00 00 01 01 00")],
  ["beyond 2^53", body("1e 00 fe ff ff ff ff ff ff ff ff 01 00 01 01 00")],
])("a malformed batch is refused with %j", (words, batch) => {
  const refusal = expect.objectContaining({ code: "INVALID_BATCH", reason: expect.stringContaining(words) });
  expect(() => validateBatch(batch, limits)).toThrow(refusal);
});

test("size and damage have codes of their own", () => {
  expect(validateBatch(one, { ...limits, maxBatchBytes: one.length }).sizeBytes).toBe(one.length);
  expect(() => validateBatch(one, { ...limits, maxBatchBytes: one.length - 1 })).toThrow(/^BATCH_TOO_LARGE/);
  expect(() => validateBatch(Buffer.from(one).fill(9, one.length - 1), limits)).toThrow(/^CORRUPT_BATCH/);
});

test("an unset max timestamp is filled in, under a new checksum", () => {
  const batch = int64(-1, fieldAt.maxTimestamp);
  expect(validateBatch(batch, limits).maxTimestampMs).toBe(50);
  expect(checkBatchAt(batch, 0)).toMatchObject({ maxTimestampMs: 50 });
});

test("without a producer id, epoch and sequence may be left at zero", () => {
  expect(validateBatch(from(-1, 0, 0), limits).producerId).toBe(-1);
});

test.each(compressions)("a mutated %s batch is refused with a code, or can be read in full", (compression) => {
  const outcomes = { accepted: 0, refused: 0 };
  fc.assert(
    fc.property(anyRecords, fc.array(anyEdits, { minLength: 20, maxLength: 20 }), (records, mutations) => {
      const original = batchOf(records, compression);
      for (const edits of mutations) {
        const batch = edited(original, (copy) => applyEdits(copy, edits, fieldAt.attributes));
        const header = orRefusal(() => validateBatch(batch, limits));
        const decoded = orRefusal(() => decodeBatch(batch, limits));
        outcomes[header ? "accepted" : "refused"]++;
        if (header === undefined) continue;
        expect(decoded?.map(({ offset }) => offset)).toEqual([...Array(header.recordCount).keys()]);
        expect(Math.max(...(decoded ?? []).map(({ timestampMs }) => timestampMs))).toBe(header.maxTimestampMs);
      }
    }),
    { seed: 3, numRuns: 60 },
  );
  expect(Math.min(outcomes.accepted, outcomes.refused)).toBeGreaterThan(0);
});

function orRefusal<Result>(attempt: () => Result): Result | undefined {
  try {
    return attempt();
  } catch (error) {
    if (hasCode(error, "INVALID_BATCH", "CORRUPT_BATCH", "BATCH_TOO_LARGE")) return undefined;
    throw error;
  }
}
