import { expect, test } from "vitest";
import { checkBatchAt, readBatchHeader, stampBatch } from "../../src/records/batch.js";
import { BatchBuilder } from "../../src/records/builder.js";
import { type Compression, compressions } from "../../src/records/compression.js";
import { decodeBatch } from "../../src/records/decode.js";
import { type Batch, filler, hasRecordFrom, isFiller, recordsOf, thinBatch } from "../../src/records/thinning.js";
import { validateBatch } from "../../src/records/validate.js";

const limits = { maxBatchBytes: 10_000, maxDecompressedBytes: 10_000 };
const producer = { producerId: 7, producerEpoch: 1, baseSequence: 20 };
const parsed = (bytes: Buffer): Batch => ({ header: readBatchHeader(bytes), bytes });

function fourRecords(compression: Compression = "none", keys = ["a", "b", "", "d"] as (string | null)[]): Batch {
  const builder = new BatchBuilder({ compression });
  keys.forEach((key, n) => {
    const headers = [{ key: "n", value: String(n) }];
    builder.add({ key, value: n === 1 ? null : "v".repeat(200), headers, timestampMs: 1000 + n });
  });
  const bytes = builder.build(producer);
  stampBatch(bytes, { baseOffset: 100, leaderEpoch: 3 });
  return parsed(bytes);
}

test.each(compressions)("a thinned %s batch keeps its span, producer, codec and remaining records", (compression) => {
  const batch = fourRecords(compression);
  const thinned = thinBatch(batch, ({ offset }) => offset === 101 || offset === 102);

  expect(decodeBatch(thinned)).toEqual(decodeBatch(batch.bytes).slice(1, 3));
  const changes = { recordCount: 2, maxTimestampMs: 1002, sizeBytes: thinned.length };
  expect(checkBatchAt(thinned, 0)).toEqual({ ...batch.header, ...changes, compression });
  expect([100, 102, 103].map((offset) => hasRecordFrom(parsed(thinned), offset))).toEqual([true, true, false]);
  expect(thinBatch(batch, () => true)).toBe(batch.bytes);
});

test.each(compressions)("an emptied %s batch is a bare header that still names its producer", (compression) => {
  const emptied = thinBatch(fourRecords(compression), () => false);

  expect(decodeBatch(emptied)).toEqual([]);
  expect(readBatchHeader(emptied)).toMatchObject({ ...producer, endOffset: 104, sizeBytes: 61, compression: "none" });
  expect(isFiller(readBatchHeader(emptied))).toBe(false);
});

test("a filler is a valid batch without records", () => {
  const place = { baseOffset: 2 ** 40, endOffset: 2 ** 40 + 2 ** 31 - 1, leaderEpoch: 5 };
  expect(decodeBatch(filler(place))).toEqual([]);
  expect(checkBatchAt(filler(place), 0)).toMatchObject({ ...place, producerId: -1, maxTimestampMs: -1 });
});

test("only a record with a key and a null value is a tombstone", () => {
  const tombstones = (batch: Batch): boolean[] => [...recordsOf(batch)].map((record) => record.isTombstone);
  expect(tombstones(fourRecords())).toEqual([false, true, false, false]);
  expect(tombstones(fourRecords("none", ["a", null]))).toEqual([false, false]);
});

test("a producer may send neither gaps nor an empty batch", () => {
  const withGap = thinBatch(fourRecords(), ({ offset }) => offset > 100);
  expect(() => validateBatch(withGap, limits)).toThrow("3 records for 4 offsets");
  expect(() => validateBatch(filler({ baseOffset: 0, endOffset: 1, leaderEpoch: 0 }), limits)).toThrow("no records");
});

test("where keys are required, a null one is refused and an empty one is not", () => {
  const keyed = { ...limits, keysRequired: true };
  expect(validateBatch(fourRecords().bytes, keyed).recordCount).toBe(4);
  expect(() => validateBatch(fourRecords("gzip", ["a", "b", null]).bytes, keyed)).toThrow(
    /INVALID_BATCH: Record 2 of the batch has no key/,
  );
});
