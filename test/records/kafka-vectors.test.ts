import { expect, test } from "vitest";
import { stampBatch } from "../../src/records/batch.js";
import { BatchBuilder } from "../../src/records/builder.js";
import { compressions } from "../../src/records/compression.js";
import { decodeBatch } from "../../src/records/decode.js";
import { validateBatch } from "../../src/records/validate.js";
import { limits } from "./batches.js";

const producer = { producerId: 2 ** 40 + 1, producerEpoch: 3, baseSequence: 7 };
const headers = [
  { key: "é", value: Buffer.from("1") },
  { key: "n", value: null },
];
const records = [
  { offset: 0, timestampMs: 1_700_000_000_000, key: Buffer.from("k"), value: Buffer.from("tide".repeat(40)), headers },
  { offset: 1, timestampMs: 1_699_999_999_000, key: null, value: Buffer.alloc(0), headers: [] },
  { offset: 2, timestampMs: 1_700_000_000_500, key: Buffer.alloc(0), value: null, headers: [] },
];

/** Those records as kafka-python 3.0.13 encodes them. Its snappy has the xerial framing. */
const vectors = {
  none: "AAAAAAAAAAAAAADzAAAAAALrT7KaAAAAAAACAAABi8/laAAAAAGLz+Vp9AAAAQAAAAABAAMAAAAHAAAAA+ACAAAAAmvAAnRpZGV0aWRldGlkZXRpZGV0aWRldGlkZXRpZGV0aWRldGlkZXRpZGV0aWRldGlkZXRpZGV0aWRldGlkZXRpZGV0aWRldGlkZXRpZGV0aWRldGlkZXRpZGV0aWRldGlkZXRpZGV0aWRldGlkZXRpZGV0aWRldGlkZXRpZGV0aWRldGlkZXRpZGV0aWRldGlkZXRpZGV0aWRldGlkZXRpZGUEBMOpAjECbgEOAM8PAgEAAA4A6AcEAAEA",
  gzip: "AAAAAAAAAAAAAABuAAAAAAI/I9RFAAEAAAACAAABi8/laAAAAAGLz+Vp9AAAAQAAAAABAAMAAAAHAAAAAx+LCABFGilrAv97wMTAwMCUfYCpJDMldTBjFpbDK5kMmfIY+RjO8zMxMjDwMbxgZ2FgZAAAXfmHrcIAAAA=",
  snappy:
    "AAAAAAAAAAAAAAB4AAAAAALymozyAAIAAAACAAABi8/laAAAAAGLz+Vp9AAAAQAAAAABAAMAAAAHAAAAA4JTTkFQUFkAAAAAAQAAAAEAAAAzwgEw4AIAAAACa8ACdGlkZf4EAP4EAG4EAGAEBMOpAjECbgEOAM8PAgEAAA4A6AcEAAEA",
  lz4: "AAAAAAAAAAAAAAB0AAAAAAKjqY2CAAMAAAACAAABi8/laAAAAAGLz+Vp9AAAAQAAAAABAAMAAAAHAAAAAwQiTRhoQMIAAAAAAAAA5ywAAADf4AIAAAACa8ACdGlkZQQAifAKBATDqQIxAm4BDgDPDwIBAAAOAOgHBAABAAAAAAA=",
  zstd: "AAAAAAAAAAAAAABoAAAAAAKrepwQAAQAAAACAAABi8/laAAAAAGLz+Vp9AAAAQAAAAABAAMAAAAHAAAAAyi1L/0gwnUBAGQC4AIAAAACa8ACdGlkZQQEw6kCMQJuAQ4Azw8CAQAADgDoBwQAAQABAJkp9wU=",
};

test.each(compressions)("another implementation's %s batch is accepted and read", (compression) => {
  const batch = Buffer.from(vectors[compression], "base64");
  expect(validateBatch(batch, limits)).toMatchObject({ ...producer, compression, maxTimestampMs: 1_700_000_000_500 });
  expect(decodeBatch(batch)).toEqual(records);
});

test("the builder writes the same bytes as that implementation", () => {
  const builder = new BatchBuilder();
  for (const record of records) builder.add(record);
  const batch = builder.build(producer);
  stampBatch(batch, { baseOffset: 0, leaderEpoch: 0 });
  expect(batch.toString("base64")).toBe(vectors.none);
});
