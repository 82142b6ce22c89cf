import { readdir, readFile } from "node:fs/promises";
import { expect, test } from "vitest";
import { appendBatches, folderOf, headerOf, readAll, segmentOf, sequenced } from "./fixtures.js";
import { flipBit, RealStore } from "./real-store.js";

async function filesOf(real: RealStore, suffix: string): Promise<string[]> {
  const folder = folderOf(real.dataDir);
  return (await readdir(folder)).filter((name) => name.endsWith(suffix)).map((name) => `${folder}/${name}`);
}

test("appends can be read at once, and the segments hold them byte for byte", async () => {
  const real = await RealStore.open({ segmentBytes: 350 });
  const bytes = Buffer.concat(appendBatches(real.log, 10));
  const cached = real.log.readCached({ offset: 0, endOffset: 10, maxBytes: 10_000 });
  expect(Buffer.concat(cached?.batches ?? [])).toEqual(bytes);
  expect([real.log.durableOffset, real.log.sizeBytes]).toEqual([0, 1000]);

  await real.durable();
  const segments = await filesOf(real, ".log");
  expect(segments).toEqual([0, 3, 6, 9].map((base) => segmentOf(real.dataDir, base)));
  expect(Buffer.concat(await Promise.all(segments.map((path) => readFile(path))))).toEqual(bytes);
});

test("a read keeps to its limits, in memory and on disk alike", async () => {
  const real = await RealStore.open();
  const [, second] = appendBatches(real.log, 4, () => ({ count: 3 }));
  for (const log of [() => real.log, () => real.restart()]) {
    const opened = await log();
    expect(await opened.read({ offset: 4, endOffset: 12, maxBytes: 1 })).toMatchObject({ batches: [second] });
    expect(await opened.read({ offset: 4, endOffset: 8, maxBytes: 9999 })).toMatchObject({ nextOffset: 6 });
    expect(await opened.read({ offset: 4, endOffset: 5, maxBytes: 9999 })).toMatchObject({ bytes: 0, nextOffset: 4 });
    await expect(opened.read({ offset: 13, endOffset: 99, maxBytes: 1 })).rejects.toMatchObject({
      code: "OFFSET_OUT_OF_RANGE",
      details: { startOffset: 0, endOffset: 12 },
    });
  }
});

test("offsets and times are found through an index, which is rebuilt if damaged", async () => {
  const real = await RealStore.open({ segmentBytes: 100_000 });
  const batches = appendBatches(real.log, 2500, (index) => ({ timestampMs: index * 10 }));
  await real.restart();
  const [path = ""] = await filesOf(real, ".index");
  const good = await readFile(path);

  const log = await real.restart(() => flipBit(path, 60));
  expect(await log.findTimestamp({ timestampMs: 9985, endOffset: 2500 })).toEqual({ offset: 999, timestampMs: 9990 });
  expect(await log.findTimestamp({ timestampMs: 15_000, endOffset: 1500 })).toBeUndefined();
  for (const offset of [0, 163, 164, 1777, 2499])
    expect(await readAll(log, offset, offset + 1)).toEqual(batches[offset]);
  await real.restart();
  expect(await readFile(path)).toEqual(good);
});

test("a truncation takes epochs, producers and the mark back with it", async () => {
  const real = await RealStore.open({ segmentBytes: 350 });
  appendBatches(real.log, 12, (index) => ({ ...sequenced(index), epoch: 2 * Math.floor(index / 4) }));
  real.log.raiseHighWaterMark(12);
  await real.log.truncate(5);

  for (const log of [() => real.log, () => real.restart()]) {
    const opened = await log();
    expect(opened).toMatchObject({ endOffset: 5, durableOffset: 5, highWaterMark: 5, lastEpoch: 2 });
    expect(opened.endOfEpoch(1)).toEqual({ epoch: 0, endOffset: 4 });
    expect(opened.checkSequence(headerOf(sequenced(0)))).toEqual({ startOffset: 0, endOffset: 1 });
    expect(opened.checkSequence(headerOf(sequenced(5)))).toBeUndefined();
  }
});

test("retention by size takes whole segments, and none above the mark", async () => {
  const { log } = await RealStore.open({ segmentBytes: 300, retentionBytes: 350 });
  appendBatches(log, 10);
  log.raiseHighWaterMark(5);
  expect(log.retentionOffset()).toBe(3);
  log.raiseHighWaterMark(10);
  expect(log.retentionOffset()).toBe(6);
});

test("a log that expires altogether keeps its offsets, its epoch and its producers, and can hand them on", async () => {
  const real = await RealStore.open({ segmentBytes: 300, retentionMs: 60_000 });
  appendBatches(real.log, 7, (index) => ({ ...sequenced(index), epoch: 4 }));
  real.log.raiseHighWaterMark(7);
  await real.log.advanceStart(real.log.retentionOffset());
  expect(await filesOf(real, ".log")).toEqual([]);

  const leader = await real.restart();
  const follower = await RealStore.open();
  appendBatches(follower.log, 2);
  const { bytes } = await leader.startSnapshot();
  await expect(follower.log.reset(bytes.subarray(0, -1))).rejects.toMatchObject({ code: "CORRUPT_BATCH" });
  await follower.log.reset(bytes);

  for (const log of [leader, await follower.restart()]) {
    expect(log).toMatchObject({ startOffset: 7, endOffset: 7, highWaterMark: 7, lastEpoch: 4 });
    expect(log.checkSequence(headerOf(sequenced(6)))).toEqual({ startOffset: 6, endOffset: 7 });
  }
});
