import { appendFile, readFile, rm, truncate, writeFile } from "node:fs/promises";
import { expect, test } from "vitest";
import { appendBatches, batchAt, folderOf, headerOf, readAll, segmentOf, sequenced, survey } from "./fixtures.js";
import { editFile, flipBit, RealStore } from "./real-store.js";

test("a flipped bit in any byte of a batch costs that batch alone, and repair restores the file", async () => {
  const real = await RealStore.open();
  const batches = appendBatches(real.log, 3, () => ({ epoch: 1 }));
  const path = segmentOf(real.dataDir, 0);
  await real.durable();
  for (let position = 100; position < 200; position++) {
    await flipBit(path, position, position % 8);
    expect(await survey(real.log)).toEqual([[1, 2]]);
    expect(await real.log.repair(Buffer.concat(batches.slice(1)))).toBe(true);
    expect(await readFile(path)).toEqual(Buffer.concat(batches));
  }
  expect(real.listener.damagedCalls).toBe(100);
});

test("damage is remembered, named, and left untouched by a replica that has diverged", async () => {
  const real = await RealStore.open();
  appendBatches(real.log, 5);
  const path = segmentOf(real.dataDir, 0);
  await survey(await real.restart(() => flipBit(path, 280)));
  const damaged = await readFile(path);

  const log = await real.restart();
  expect(real.store.cleanStop).toBeUndefined();
  expect(log.damage).toEqual([{ startOffset: 2, endOffset: 3 }]);
  await expect(readAll(log)).rejects.toThrow(/LOG_DAMAGED: Offsets 2 to 2 of orders\/0.*read on from offset 3/);
  await expect(log.findTimestamp({ timestampMs: 5000, endOffset: 5 })).rejects.toThrow("LOG_DAMAGED");
  expect(await log.repair(batchAt(2, { epoch: 1 }))).toBe(false);
  expect(await log.repair(batchAt(2).fill(0, 90))).toBe(false);
  expect(await readFile(path)).toEqual(damaged);
});

test("a segment restored from a backup is taken back at the next start", async () => {
  const real = await RealStore.open({ segmentBytes: 300 });
  const batches = appendBatches(real.log, 9);
  const path = segmentOf(real.dataDir, 3);
  expect((await real.restart(() => rm(path))).damage).toEqual([{ startOffset: 3, endOffset: 6 }]);

  const log = await real.restart(() => writeFile(path, Buffer.concat(batches.slice(3, 6))));
  expect(await readAll(log)).toEqual(Buffer.concat(batches));
});

test("a shortened last segment is damage, not a torn tail, and the producers in it return with the repair", async () => {
  const real = await RealStore.open();
  const batches = appendBatches(real.log, 5, (index) => sequenced(index));
  const log = await real.restart(() => truncate(segmentOf(real.dataDir, 0), 250));
  expect(log).toMatchObject({ endOffset: 5, damage: [{ startOffset: 2, endOffset: 5 }] });
  batches.push(...appendBatches(log, 1));
  await real.durable();
  expect(await readFile(segmentOf(real.dataDir, 5))).toEqual(batches[5]);

  for (const batch of batches.slice(2, 5)) expect(await log.repair(batch)).toBe(true);
  expect(log.checkSequence(headerOf(sequenced(4)))).toEqual({ startOffset: 4, endOffset: 5 });
  expect(await readAll(await real.restart())).toEqual(Buffer.concat(batches));
});

test("past the flush point, the log is cut at the first bad batch even if good ones follow", async () => {
  const real = await RealStore.open();
  appendBatches(real.log, 2);
  const path = segmentOf(real.dataDir, 0);
  const log = await real.restart(() => appendFile(path, Buffer.concat([batchAt(2), Buffer.alloc(100), batchAt(4)])));
  expect(log).toMatchObject({ endOffset: 3, durableOffset: 3, damage: [] });
  expect((await readFile(path)).length).toBe(300);
});

test.each([
  [
    "a header that is wiped",
    { value: Buffer.concat([batchAt(2), batchAt(3)]) },
    (bytes: Buffer) => bytes.fill(0, 100, 161),
  ],
  ["a wrong length", { headers: [{ key: "h", value: batchAt(3) }] }, (bytes: Buffer) => bytes.fill(0, 110, 111)],
])("batches inside a record are not taken for the log's own after %s", async (_, record, harm) => {
  const real = await RealStore.open();
  appendBatches(real.log, 4, (index) => (index === 1 ? { count: 3, ...record } : {}));
  const log = await real.restart(() => editFile(segmentOf(real.dataDir, 0), harm));
  expect(await survey(log)).toEqual([[1, 4]]);
});

test("a rebuild keeps damage that good batches follow, and repairs it only with proof of its epochs", async () => {
  const real = await RealStore.open({ segmentBytes: 300 });
  const batches = appendBatches(real.log, 9, (index) => ({ epoch: index < 4 ? 1 : index < 6 ? 2 : 3 }));
  const log = await real.restart(async () => {
    await rm(`${folderOf(real.dataDir)}/checkpoint`);
    await rm(segmentOf(real.dataDir, 3));
    await flipBit(segmentOf(real.dataDir, 6), 290);
  });
  expect(log).toMatchObject({ rebuilt: true, endOffset: 8, damage: [{ startOffset: 3, endOffset: 6 }] });

  const diverged = [3, 4, 5, 6].map((offset) => batchAt(offset, { epoch: 1 }));
  expect(await log.repair(Buffer.concat(diverged))).toBe(false);
  expect(await log.repair(Buffer.concat(batches.slice(3, 6)))).toBe(false);
  expect(await log.repair(Buffer.concat(batches.slice(3, 7)))).toBe(true);
  expect(log.endOfEpoch(2)).toEqual({ epoch: 2, endOffset: 6 });
  expect(await readAll(await real.restart())).toEqual(Buffer.concat(batches.slice(0, 8)));
});

test.each([
  ["raised", 3],
  ["lowered", 1],
])("a rebuild spots a batch whose epoch was %s by a flipped bit", async (_, bit) => {
  const real = await RealStore.open();
  appendBatches(real.log, 5, () => ({ epoch: 2 }));
  const log = await real.restart(async () => {
    await flipBit(`${folderOf(real.dataDir)}/checkpoint`, 40);
    await flipBit(segmentOf(real.dataDir, 0), 215, bit);
  });
  expect(log).toMatchObject({ endOffset: 5, lastEpoch: 2, damage: [{ startOffset: 2, endOffset: 3 }] });
});
