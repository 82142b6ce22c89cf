import { expect, test } from "vitest";
import { PendingBatch } from "../../src/client/pending-batch.js";

test("a batch takes no more records once it has its sequence, although it is not yet encoded", () => {
  const record = { key: null, value: "a", timestampMs: 0, sizeBytes: 20, slot: 0 };
  const batch = new PendingBatch(0, "none");
  batch.add(record);
  expect(batch.fits(record, 1000)).toBe(true);

  batch.stamp = { producerId: 1, producerEpoch: 0, baseSequence: 0 };

  expect(batch.fits(record, 1000)).toBe(false);
});
