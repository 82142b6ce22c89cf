import assert from "node:assert/strict";
import fc from "fast-check";
import { test } from "vitest";
import { batchesIn } from "../../src/records/batch.js";
import { compressions } from "../../src/records/compression.js";
import { folderOf, orders, sequenced, survey } from "./fixtures.js";
import { compact, eager, KeyedModel, keyedBatch, recordsIn } from "./keyed-model.js";
import { dataDir, type SimStore, simulate } from "./sim-store.js";

/** Applies each step to a compacted log and to the model, and holds the two together. */
class Trial {
  readonly #sim: SimStore;
  readonly #model = new KeyedModel();
  #epoch = 0;
  #count = 0;
  /** Damage below the start is never mended, and can hide from a rebuild where the log's last batches begin. */
  #hasScars = false;

  constructor(sim: SimStore) {
    this.#sim = sim;
  }

  append(): void {
    const { log, random } = this.#sim;
    log.cacheTail(random.chance(0.5));
    for (let left = random.integer(1, 8); left > 0; left--) {
      if (random.chance(0.05)) this.#epoch++;
      const id = random.pick([-1, -1, 1, 1, 1, 2]);
      const records = Array.from({ length: random.integer(1, 3) }, () => {
        const key = random.chance(0.02) ? "" : `k${Math.floor(this.#count++ / 20) + random.below(5)}`;
        return key !== "" && random.chance(0.3) ? key : `${key}=${String(this.#count).repeat(random.integer(1, 30))}`;
      });
      const batch = keyedBatch(log.endOffset, records, {
        producer: id < 0 ? undefined : sequenced(this.#model.nextSequence(id), id).producer,
        epoch: this.#epoch,
        compression: random.chance(0.8) ? "none" : random.pick(compressions),
        timestampMs: 1000 + this.#count + random.below(30),
      });
      this.#model.append(batch);
      log.append(batch);
    }
  }

  async commit(): Promise<void> {
    const { log, random } = this.#sim;
    await log.truncate(log.endOffset);
    const model = this.#model;
    model.highWaterMark = Math.max(model.highWaterMark, random.pick(model.boundaries.slice(-4)));
    log.raiseHighWaterMark(model.highWaterMark);
  }

  async truncate(): Promise<void> {
    const model = this.#model;
    const offset = this.#sim.random.pick(model.boundaries.filter((it) => it >= model.highWaterMark));
    await this.#sim.log.truncate(offset);
    this.#cutModel(offset);
  }

  async advanceStart(): Promise<void> {
    const { log, random } = this.#sim;
    const offset = random.integer(log.startOffset, Math.min(log.highWaterMark, log.startOffset + 15));
    await log.advanceStart(offset);
    assert(log.startOffset <= offset && this.#model.boundaries.includes(log.startOffset));
    this.#model.startOffset = log.startOffset;
  }

  /** Compacts while something else goes on. The digest must not notice. */
  async compact(): Promise<void> {
    const { log, random, scheduler } = this.#sim;
    await this.commit();
    const range = { startOffset: log.startOffset, endOffset: log.highWaterMark };
    const digest = await log.compaction.digest(range);
    const pass = compact(log);
    await scheduler.sleep(random.scale(0.05, 30));
    await this[random.pick(["append", "truncate", "advanceStart", "read"] as const)]();
    await pass;
    assert.equal(log.compaction.totals.failures, 0);
    if (log.startOffset === range.startOffset) assert.equal(await log.compaction.digest(range), digest);
    await this.verify();
  }

  /** Whatever a read finds in the midst of a pass is a true record. */
  async read(): Promise<void> {
    const expected = new Map(this.#model.records.map((record) => [record.offset, record]));
    for (const record of await recordsIn(this.#sim.log)) assert.deepEqual(record, expected.get(record.offset));
  }

  releaseTombstones(): void {
    const { compaction } = this.#sim.log;
    compaction.noteCompactedEverywhere(compaction.compactedOffset);
    this.#model.tombstoneOffset = Math.max(this.#model.tombstoneOffset, compaction.compactedOffset);
  }

  async crash(): Promise<void> {
    const { log, random, scheduler } = this.#sim;
    await this.commit();
    void compact(log);
    this.append();
    await scheduler.sleep(random.scale(0.5, 100));
    await this.#die();
    await this.verify();
  }

  async failDisk(): Promise<void> {
    const sim = this.#sim;
    const { disk, random } = sim;
    await this.commit();
    let callsLeft = random.below(60);
    const full = random.chance(0.4);
    const failure = disk.failNext(({ kind }) => !full && !/^read|open|size/.test(kind) && callsLeft-- === 0);
    if (full) disk.setFreeBytes(random.below(3000));
    await compact(sim.log);
    failure.cancel();
    disk.setFreeBytes(Infinity);
    await sim.store.closeLog(orders);
    await sim.openLog();
    sim.losePower("all");
    await this.#restart();
    await this.verify();
  }

  async loseCheckpoint(): Promise<void> {
    const sim = this.#sim;
    if (this.#hasScars) return;
    await sim.store.close();
    sim.disk.destroy(`${folderOf(dataDir)}/checkpoint`);
    await this.#restart();
    await this.verify();
  }

  /** Repairs from peers that are compacted to other points, a few batches at a time. */
  async damage(): Promise<void> {
    const sim = this.#sim;
    const { random, disk } = sim;
    const model = this.#model;
    await sim.store.close();
    const segments = [...disk.files(folderOf(dataDir))].filter(([path]) => path.endsWith(".log"));
    for (let count = segments.length === 0 ? 0 : random.integer(1, 4); count > 0; count--) {
      disk.flipBit(random.pick(segments)[0]);
    }
    if (segments.length > 0 && random.chance(0.2)) disk.destroy(random.pick(segments)[0]);
    await this.#restart();
    for (let rounds = 0; (await survey(sim.log)).length > 0; rounds++) {
      assert(rounds < 500, "repair makes no progress");
      const { startOffset } = random.pick(sim.log.damage);
      const copy = model.peerCopy(startOffset, random.integer(model.tombstoneOffset, model.highWaterMark));
      const offered = Buffer.concat([...batchesIn(copy)].slice(0, random.integer(1, 6)).map(({ bytes }) => bytes));
      if (random.chance(0.85)) {
        assert(await sim.log.repair(offered));
        continue;
      }
      void sim.log.repair(offered);
      await sim.scheduler.sleep(random.scale(0.05, 20));
      await this.#die();
    }
    this.#hasScars ||= model.startOffset > 0;
    await this.verify();
  }

  verify(): Promise<void> {
    return this.#model.check(this.#sim.log);
  }

  /** With nothing in its way, compaction leaves the last value of each key, and no more. */
  async finish(): Promise<void> {
    const sim = this.#sim;
    await sim.store.close();
    await this.#restart();
    const { log } = sim;
    this.#model.highWaterMark = log.endOffset;
    log.raiseHighWaterMark(log.endOffset);
    await compact(log);
    this.releaseTombstones();
    await compact(log);
    await this.verify();
    if (log.endOffset > log.startOffset) assert.equal(log.compaction.compactedOffset, log.endOffset);
    const kept = (await recordsIn(log)).filter(({ value, offset }) => value === null && offset < log.endOffset - 1);
    assert.deepEqual(kept, []);
    await sim.store.close();
    assert.equal(sim.disk.openFiles, 0);
    assert(![...sim.disk.files(dataDir).keys()].some((path) => path.endsWith(".swap")));
  }

  async #die(): Promise<void> {
    const sim = this.#sim;
    for (;;) {
      sim.process.crash();
      if (sim.random.chance(0.7)) sim.losePower();
      if (sim.random.chance(0.7)) break;
      void sim.start();
      await sim.scheduler.sleep(sim.random.between(0, 25));
    }
    await this.#restart();
    assert(!sim.log.rebuilt);
  }

  async #restart(): Promise<void> {
    const log = await this.#sim.start();
    assert(log.endOffset >= this.#model.highWaterMark, "a committed batch was lost");
    log.raiseHighWaterMark(this.#model.highWaterMark);
    this.#cutModel(log.endOffset);
  }

  #cutModel(offset: number): void {
    this.#model.truncate(offset);
    this.#epoch++;
  }
}

const weights = {
  append: 10,
  compact: 5,
  releaseTombstones: 2,
  truncate: 1,
  advanceStart: 1,
  crash: 3,
  failDisk: 2,
  damage: 3,
  loseCheckpoint: 1,
} satisfies Partial<Record<keyof Trial, number>>;

const plan = fc.record({
  seed: fc.noShrink(fc.nat()),
  settings: fc.record({
    durability: fc.constantFrom("fsync" as const, "replicated" as const),
    segmentBytes: fc.constantFrom(400, 2000, 1_000_000),
  }),
  limits: fc.record({
    maxOpenFiles: fc.constantFrom(1, 2, 16),
    checkpointIntervalMs: fc.constantFrom(20, 5000),
    compactionMemoryBytes: fc.constantFrom(100, 10_000),
    scrubBytesPerSecond: fc.constantFrom(0, 200_000),
    scrubIntervalMs: fc.constant(50),
  }),
  steps: fc.array(
    fc.oneof(
      ...Object.entries(weights).map(([name, weight]) => ({
        weight,
        arbitrary: fc.constant(name as keyof typeof weights),
      })),
    ),
    { maxLength: 40, size: "max" },
  ),
});

test("a compacted log keeps each key's last record through races, crashes, failing disks, damage and repair", async () => {
  const property = fc.asyncProperty(plan, ({ steps, settings, ...options }) =>
    simulate({ ...options, settings: { ...eager, ...settings } }, async (sim) => {
      const trial = new Trial(sim);
      for (const name of steps) await trial[name]();
      await trial.finish();
    }),
  );
  const [seed, numRuns] = [Number(process.env.LOG_SEED ?? 1), Number(process.env.LOG_RUNS ?? 60)];
  await fc.assert(property, { seed, numRuns, endOnFailure: true });
});
