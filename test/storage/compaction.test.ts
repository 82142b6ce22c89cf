import { expect, test } from "vitest";
import { batchesIn } from "../../src/records/batch.js";
import { hashKey, KeyMap } from "../../src/storage/key-map.js";
import type { Log, LogSettings } from "../../src/storage/log.js";
import { Timeline } from "../../src/storage/timeline.js";
import { folderOf, readAll, sequenced } from "./fixtures.js";
import { compact, contentsOf, eager, KeyedModel, type KeyedOptions, keyedBatch } from "./keyed-model.js";
import { dataDir, type SimStore, type SimStoreOptions, simulate } from "./sim-store.js";

const minuteMs = 60_000;

function compacted(settings: Partial<LogSettings> = {}, limits: SimStoreOptions["limits"] = {}): SimStoreOptions {
  return { settings: { ...eager, ...settings }, limits: { checkpointIntervalMs: minuteMs, ...limits } };
}

/** A batch for each record. */
function commit(log: Log, records: readonly string[], options: KeyedOptions = {}): void {
  for (const record of records) log.append(keyedBatch(log.endOffset, [record], options));
  log.raiseHighWaterMark(log.endOffset);
}

function filesOf(sim: SimStore, suffix: string): string[] {
  return [...sim.disk.files(folderOf(dataDir)).keys()].filter((path) => path.endsWith(suffix));
}

test("nothing above the mark is removed, or replaces anything", () =>
  simulate(compacted(), async ({ log }) => {
    commit(log, ["a=1", "b=1", "a=2"]);
    log.append(keyedBatch(3, ["b=2", "a=3", "a=4"]));
    await compact(log);
    expect(await contentsOf(log)).toEqual(["b=1", "a=2", "b=2", "a=3", "a=4"]);
  }));

test("a compact-only log is exempt from retention, and a delete-only one from compaction", () =>
  simulate(compacted({ retentionMs: 0 }), async ({ log, settings }) => {
    commit(log, ["a=1", "=keyless", "a=2"]);
    expect(log.retentionOffset()).toBe(0);
    log.configure({ ...settings, cleanupPolicy: "delete" });
    await compact(log);
    expect(await contentsOf(log)).toHaveLength(3);
    log.configure({ ...settings, cleanupPolicy: "compact,delete" });
    await compact(log);
    expect(await contentsOf(log)).toEqual(["=keyless", "a=2"]);
    expect(log.retentionOffset()).toBe(3);
  }));

test("a tombstone's age counts from when all replicas had compacted, on a clock that nobody can set", () =>
  simulate(compacted({ deleteRetentionMs: minuteMs }), async (sim) => {
    commit(sim.log, ["a=1", "a", "b"], { timestampMs: 0 });
    await compact(sim.log);
    await sim.scheduler.sleep(2 * minuteMs);
    await compact(sim.log);
    expect(await contentsOf(sim.log)).toEqual(["a", "b"]);

    sim.log.compaction.noteCompactedEverywhere(3);
    sim.process.stepWallClock(1000 * minuteMs);
    await sim.scheduler.sleep(0.9 * minuteMs);
    await compact(sim.log);
    expect(await contentsOf(sim.log)).toEqual(["a", "b"]);

    await sim.store.close();
    await sim.start();
    await sim.scheduler.sleep(0.2 * minuteMs);
    await compact(sim.log);
    expect(await contentsOf(sim.log), "the last committed record always stays").toEqual(["b"]);
  }));

test("min.compaction.lag.ms spares young records, whatever their timestamps", () =>
  simulate(compacted({ minCompactionLagMs: minuteMs }), async ({ log, scheduler }) => {
    commit(log, ["a=1", "a=2"], { timestampMs: 0 });
    await compact(log);
    await scheduler.sleep(0.9 * minuteMs);
    commit(log, ["a=3"], { timestampMs: 0 });
    await compact(log);
    expect(await contentsOf(log)).toHaveLength(3);
    await scheduler.sleep(0.2 * minuteMs);
    await compact(log);
    expect(await contentsOf(log)).toEqual(["a=2", "a=3"]);
  }));

test("a quiet log is compacted after segment.ms if enough is dirty, and after max.compaction.lag.ms anyway", () =>
  simulate(compacted({ segmentMs: minuteMs, maxCompactionLagMs: 5 * minuteMs }), async ({ log, scheduler }) => {
    const after = async (minutes: number): Promise<string[]> => {
      await compact(log);
      await scheduler.sleep(minutes * minuteMs);
      await compact(log);
      return (await contentsOf(log)).filter((record) => record.startsWith("a"));
    };
    commit(log, ["a=1", "b=1", "c=1", "a=2"]);
    expect(await after(0.9)).toEqual(["a=1", "a=2"]);
    expect(await after(0.2)).toEqual(["a=2"]);
    commit(log, ["a=3"]);
    expect(await after(4.9)).toEqual(["a=2", "a=3"]);
    expect(await after(0.2)).toEqual(["a=3"]);
  }));

test("segments, fillers and producer snapshots do not pile up", () =>
  simulate(compacted({ segmentBytes: 1000 }, { checkpointIntervalMs: 10 }), async (sim) => {
    for (let sequence = 0; sequence < 300; sequence++) {
      commit(sim.log, [`k${sequence % 2}=${sequence}`], sequenced(sequence));
      await (sequence % 10 === 9 ? compact(sim.log) : sim.scheduler.sleep(10));
    }
    expect(await contentsOf(sim.log)).toEqual(["k0=298", "k1=299"]);
    expect(filesOf(sim, ".log").length).toBeLessThan(3);
    expect(filesOf(sim, ".producers").length).toBeLessThan(4);
    expect([...batchesIn(await readAll(sim.log))].length).toBeLessThan(10);
  }));

test("a pass finishes although retention moves the start under it", () =>
  simulate(compacted({ segmentBytes: 300 }), async (sim) => {
    const { log } = sim;
    commit(log, Array(40).fill("a=1"));
    const watch = sim.disk.observe(({ path }) => {
      if (!path.endsWith(".swap")) return;
      watch.cancel();
      void log.advanceStart(10);
    });
    await compact(log);
    expect([log.startOffset, log.compaction.compactedOffset]).toEqual([10, 40]);
    expect(await contentsOf(log)).toEqual(["a=1"]);
  }));

test("keys that exceed the memory take more passes, even one that does so alone", () =>
  simulate(compacted({}, { compactionMemoryBytes: 256 }), async ({ log }) => {
    const keys = [...Array.from({ length: 40 }, (_, n) => `key-${n}`), "huge".repeat(1000)];
    const values = (value: number): string[] => keys.map((key) => `${key}=${value}`);
    log.append(keyedBatch(0, [...values(1), ...values(2)], { compression: "gzip" }));
    log.raiseHighWaterMark(log.endOffset);
    await compact(log);
    expect(await contentsOf(log)).toEqual(values(2));
    expect(log.compaction.totals).toMatchObject({ removedRecords: 41, failures: 0 });
    expect(log.compaction.totals.passes).toBeGreaterThan(5);
  }));

test("two keys with one hash stay apart", () => {
  const seen = new Map<number, Buffer>();
  let pair: [Buffer, Buffer] | undefined;
  for (let n = 0; pair === undefined; n++) {
    const key = Buffer.from(String(n * 7919).padStart(12));
    const twin = seen.get(hashKey(key, 1));
    if (twin !== undefined) pair = [twin, key];
    seen.set(hashKey(key, 1), key);
  }
  const map = new KeyMap({ memoryBytes: 1024, maxKeys: 2, seed: 1 });
  map.set(pair[0], 10);
  expect(map.get(pair[1])).toBeUndefined();
  map.set(pair[1], 20);
  expect(pair.map((key) => map.get(key))).toEqual([10, 20]);
});

test("a timeline stays small, never calls an offset older than it is, and errs by a bounded share", () => {
  const timeline = new Timeline();
  const ticks = 40_000;
  for (let tick = 1; tick <= ticks; tick++) timeline.note({ offset: tick, atMs: tick * 15_000 });
  expect(timeline.milestones).toHaveLength(48);
  for (const age of [1, 10, 100, 1000, 5760, 20_000]) {
    const actualAge = ticks - timeline.offsetAt((ticks - age) * 15_000);
    expect(actualAge).toBeGreaterThanOrEqual(age);
    expect(actualAge).toBeLessThanOrEqual(1.5 * age + 1);
  }
});

test("a digest ignores compaction and memory, and shows a changed, lost or returned value", async () => {
  const padding = Array.from({ length: 30 }, (_, n) => `key-${n}=x`);
  const digestOf = async (records: string[], { memoryBytes = 10_000, passes = false } = {}): Promise<number> => {
    let digest = -1;
    await simulate(compacted({}, { compactionMemoryBytes: memoryBytes }), async ({ log }) => {
      commit(log, [...records, "=keyless", ...padding]);
      if (passes) await compact(log);
      log.compaction.noteCompactedEverywhere(log.compaction.compactedOffset);
      if (passes) await compact(log);
      digest = await log.compaction.digest({ startOffset: 0, endOffset: log.endOffset });
      if (passes) await expect(log.compaction.digest({ startOffset: 0, endOffset: 2 })).rejects.toThrow("past offset");
    });
    return digest;
  };
  const digest = await digestOf(["a=1", "b=1", "a=2", "b"]);
  expect(await digestOf(["a=1", "b=1", "a=2", "b"], { memoryBytes: 100, passes: true })).toBe(digest);
  expect(await digestOf(["a=1", "b=1", "a=3", "b"])).not.toBe(digest);
  expect(await digestOf(["a=1", "b=1", "c", "b"])).not.toBe(digest);
  expect(await digestOf(["a=1", "b=1", "a=2", "c"])).not.toBe(digest);
});

/** Several flushed segments, of which the first are compacted and have tombstones that are due. */
async function readyForAPass(sim: SimStore): Promise<KeyedModel> {
  const model = new KeyedModel();
  for (const round of [0, 1]) {
    for (let n = 0; n < 12; n++) {
      const records = [n % 4 === 3 ? `k${round}${n % 3}` : `k${round}${n % 3}=${n}`, `shared=${round}.${n}`];
      const batch = keyedBatch(model.endOffset, records, { ...sequenced(model.endOffset), epoch: round });
      model.append(batch);
      sim.log.append(batch);
    }
    model.highWaterMark = model.endOffset;
    sim.log.raiseHighWaterMark(model.endOffset);
    if (round === 0) await compact(sim.log);
  }
  await sim.durable();
  model.tombstoneOffset = sim.log.compaction.compactedOffset;
  sim.log.compaction.noteCompactedEverywhere(model.tombstoneOffset);
  return model;
}

async function expectRecovery(sim: SimStore, model: KeyedModel): Promise<void> {
  const log = await sim.start();
  await model.check(log);
  expect(filesOf(sim, ".swap")).toEqual([]);
  log.raiseHighWaterMark(model.endOffset);
  await compact(log);
  expect(log.compaction.compactedOffset).toBe(model.endOffset);
  await model.check(log);
}

const deaths = ["a kill", "a power loss", "a partial power loss", "a power loss and a lost checkpoint"] as const;

test.each(deaths)("%s at any disk call of a pass leaves a whole log", async (death) => {
  let call = 0;
  for (let finished = false; !finished; call++) {
    await simulate({ ...compacted({ segmentBytes: 700 }), seed: call }, async (sim) => {
      const model = await readyForAPass(sim);
      let calls = 0;
      const watch = sim.disk.observe(() => void calls++);
      void compact(sim.log).then(() => {
        finished = true;
      });
      await sim.scheduler.until(() => finished || calls > call);
      watch.cancel();
      if (death !== "a kill") sim.losePower(death === "a power loss" ? "all" : undefined);
      if (death.endsWith("checkpoint")) sim.disk.destroy(`${folderOf(dataDir)}/checkpoint`);
      await expectRecovery(sim, model);
    });
  }
  expect(call).toBeGreaterThan(40);
});

test("a record appended in the midst of a swap survives a power loss that takes the checkpoint too", () =>
  simulate(compacted(), async (sim) => {
    commit(sim.log, ["a=1", "a=2"]);
    let renaming = false;
    sim.disk.stall(({ kind, path }) => {
      const isRename = kind === "rename" && path.endsWith(".log");
      renaming ||= isRename;
      return isRename;
    });
    void compact(sim.log);
    await sim.scheduler.until(() => renaming);
    commit(sim.log, ["b=1"]);
    await sim.durable();
    sim.losePower("all");
    sim.disk.destroy(`${folderOf(dataDir)}/checkpoint`);
    expect(await contentsOf(await sim.start())).toContain("b=1");
  }));

test("with any amount of free space, a pass neither fails the log nor leaves a file behind", async () => {
  const outcomes = new Set<number>();
  for (let freeBytes = 0; freeBytes < 2400; freeBytes += 80) {
    await simulate(compacted({ segmentBytes: 700 }), async (sim) => {
      const model = await readyForAPass(sim);
      sim.disk.setFreeBytes(freeBytes);
      await compact(sim.log);
      outcomes.add(sim.log.compaction.totals.failures);
      expect(sim.listener.failure).toBeUndefined();
      expect(filesOf(sim, ".swap")).toEqual([]);
      await model.check(sim.log);
      sim.losePower();
      sim.disk.setFreeBytes(Infinity);
      await expectRecovery(sim, model);
    });
  }
  expect(outcomes).toEqual(new Set([1, 0]));
});

test("compaction frees a disk on which writes are already refused", () =>
  simulate(compacted({ segmentBytes: 2000 }, { diskReserveBytes: 20_000, checkpointIntervalMs: 10 }), async (sim) => {
    commit(sim.log, Array(100).fill(`a=${"x".repeat(100)}`));
    await sim.durable();
    sim.disk.setFreeBytes(15_000);
    await sim.scheduler.until(() => sim.store.diskFull);
    await compact(sim.log);
    expect(sim.store.diskFull).toBe(false);
  }));

test("a full disk prompts a pass that nothing else calls for", () =>
  simulate(
    compacted(
      { maxCompactionLagMs: 60 * minuteMs, minCleanableDirtyRatio: 1 },
      { diskReserveBytes: 20_000, checkpointIntervalMs: 10 },
    ),
    async (sim) => {
      commit(sim.log, Array(100).fill(`a=${"x".repeat(100)}`));
      await sim.durable();
      await compact(sim.log);
      expect(await contentsOf(sim.log)).toHaveLength(100);
      sim.disk.setFreeBytes(19_000);
      await sim.scheduler.until(() => sim.store.diskFull);
      await compact(sim.log);
      expect(sim.store.diskFull).toBe(false);
    },
  ));

test("a cut voids how far earlier passes went, and were wanted to go", () =>
  simulate(compacted({ maxCompactionLagMs: minuteMs }), async ({ log }) => {
    commit(log, Array(10).fill("a=1"));
    log.compaction.want(10);
    await compact(log);
    await log.truncate(0);
    commit(log, ["a=1", "a=2", "a=3"]);
    await log.compaction.digest({ startOffset: 0, endOffset: 2 });
    await compact(log);
    expect(await contentsOf(log)).toHaveLength(3);
  }));
