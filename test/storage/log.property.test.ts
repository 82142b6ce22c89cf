import assert from "node:assert/strict";
import fc from "fast-check";
import { test } from "vitest";
import { hasCode } from "../../src/platform/errors.js";
import { fieldAt } from "../../src/records/layout.js";
import { encodeSnapshot } from "../../src/storage/producer-history.js";
import { ProducerState } from "../../src/storage/producer-state.js";
import { batchAt, folderOf, orders, readAll, sequenced, survey } from "./fixtures.js";
import { LogModel } from "./log-model.js";
import { dataDir, type SimStore, simulate } from "./sim-store.js";

const producerIds = [1, 2, 3];

/** Applies each step to a log and to the model, and holds the two together. */
class Trial {
  readonly #sim: SimStore;
  readonly #model = new LogModel();
  #epoch = 0;
  #timestampMs = 1000;
  /** Damage to a snapshot can cost the producers that only it knew. */
  #producersExact = true;
  /** Damage below the start is never mended, and can hide from a rebuild where the log's last batches begin. */
  #mayHaveScars = false;

  constructor(sim: SimStore) {
    this.#sim = sim;
  }

  append(): void {
    const { log, random } = this.#sim;
    const batches = Array.from({ length: random.integer(1, 5) }, () => this.#nextBatch());
    if (random.chance(0.5)) log.append(Buffer.concat(batches));
    else for (const batch of batches) log.append(batch);
  }

  async wait(): Promise<void> {
    const { log, random, scheduler } = this.#sim;
    log.cacheTail(random.chance(0.5));
    await scheduler.sleep(random.scale(0.05, 200));
  }

  async read(): Promise<void> {
    const { log, random } = this.#sim;
    const offset = random.integer(log.startOffset, log.endOffset);
    const request = { offset, endOffset: random.integer(offset, log.endOffset + 3), maxBytes: random.below(2000) };
    const expected = this.#model.read(offset, request.endOffset);
    const { batches, bytes } = await log.read(request);
    assert.deepEqual(Buffer.concat(batches), expected.subarray(0, bytes));
    assert.equal(bytes > 0, expected.length > 0);
    assert(bytes <= Math.max(request.maxBytes, bytes === 0 ? 0 : 12 + expected.readInt32BE(8)));
  }

  async truncate(): Promise<void> {
    const offset = this.#sim.random.pick(this.#model.boundaries.slice(-6));
    await this.#withRacingRead(this.#sim.log.truncate(offset));
    this.#cutModel(offset);
    assert.equal(this.#sim.log.durableOffset, offset);
  }

  async advanceStart(): Promise<void> {
    const { log, random } = this.#sim;
    const offset = random.pick(this.#model.boundaries.slice(0, 8));
    const asked = random.integer(offset, (this.#model.boundaries.find((it) => it > offset) ?? offset + 1) - 1);
    log.raiseHighWaterMark(asked);
    const advancing = log.advanceStart(asked);
    this.append();
    await this.#withRacingRead(advancing);
    this.#model.startOffset = offset;
  }

  async reset(): Promise<void> {
    const { log, random } = this.#sim;
    for (let count = random.below(3); count > 0; count--) this.#nextBatch();
    const offset = random.pick([0, ...this.#model.batches.map((batch) => batch.endOffset)].slice(-6));
    await this.#withRacingRead(log.reset(this.#snapshotAt(offset)));
    this.#cutModel(offset);
    this.#model.startOffset = offset;
    this.#producersExact = true;
  }

  async restartCleanly(): Promise<void> {
    await this.#sim.store.close({ brokerEpoch: 3 });
    assert.equal(this.#sim.disk.openFiles, 0);
    this.#sim.losePower();
    await this.#sim.start();
    await this.verify();
  }

  /** Dies at a random moment of some change, perhaps again while recovering. */
  async crash(): Promise<void> {
    const sim = this.#sim;
    const { log, random } = sim;
    const offset = random.pick(this.#model.boundaries);
    const change = random.pick(["append", "truncate", "advance", "reset"] as const);
    const before = { start: log.startOffset, flushed: this.#flushedOffset() };
    let done = false;
    const finish = (): void => {
      done = true;
    };
    if (change === "append") this.append();
    if (change === "truncate") void log.truncate(offset).then(finish);
    if (change === "reset") void log.reset(this.#snapshotAt(offset)).then(finish);
    if (change === "advance") {
      log.raiseHighWaterMark(offset);
      void log.advanceStart(offset).then(finish);
    }
    await sim.scheduler.sleep(random.scale(0.05, 40));
    const cuts = change === "truncate" || change === "reset";
    const flushed = done && cuts ? offset : cuts ? before.flushed : this.#flushedOffset();
    await this.#die();
    const { startOffset, endOffset } = sim.log;

    assert(endOffset >= flushed || (cuts && endOffset === offset), "a flushed batch was lost");
    assert(!(done && cuts) || endOffset === offset, "a cut was undone");
    const moves = change === "advance" || change === "reset";
    assert((moves && startOffset === offset) || (startOffset === before.start && !(done && moves)));
    this.#model.startOffset = startOffset;
    this.#cutModel(endOffset);
    await this.verify();
  }

  async failDisk(): Promise<void> {
    const sim = this.#sim;
    const { disk, random } = sim;
    const kind = random.pick(["sync", "write", "syncDirectory", "full"]);
    const failure = disk.failNext((operation) => operation.kind === kind);
    if (kind === "full") disk.setFreeBytes(random.below(600));
    this.append();
    await sim.scheduler.sleep(300);
    const flushed = this.#flushedOffset();
    await sim.store.closeLog(orders);
    failure.cancel();
    const recovered = await sim.openLog();
    disk.setFreeBytes(Infinity);
    assert(recovered.endOffset >= flushed);
    assert.equal(recovered.durableOffset, recovered.endOffset);
    // What recovery calls durable must be so, although the failed flush left it in the page cache alone.
    this.#cutModel(recovered.endOffset);
    sim.losePower("all");
    await sim.start();
    await this.verify();
  }

  /** Harms files of a stopped log, then repairs it from the model, perhaps losing power on the way. */
  async damage(): Promise<void> {
    const sim = this.#sim;
    const { random } = sim;
    await sim.store.close();
    this.#harmFiles();
    this.#mayHaveScars = true;
    await sim.start();
    assert.equal(sim.log.endOffset, this.#model.endOffset);
    if (random.chance(0.5)) this.append();
    await survey(sim.log);
    for (const { baseOffset, endOffset, bytes } of this.#model.live) {
      if (sim.log.damage.some((range) => range.startOffset <= baseOffset && baseOffset < range.endOffset)) continue;
      assert.deepEqual(await readAll(sim.log, baseOffset, endOffset), bytes);
    }
    await this.#mend();
    await this.verify();
  }

  async loseCheckpoint(): Promise<void> {
    const sim = this.#sim;
    await sim.store.close();
    sim.disk.flipBit(`${folderOf(dataDir)}/checkpoint`);
    // With the start's snapshot gone too, nothing is left to say where the log began.
    if (!this.#producersExact) sim.disk.destroy(folderOf(dataDir));
    await sim.start();
    if (this.#producersExact) assert(sim.log.rebuilt);
    else await this.reset();
    if (this.#mayHaveScars) this.#cutModel(sim.log.endOffset);
    await this.#mend();
    await this.verify();
  }

  /** With the checkpoint and other files harmed at once, batches may be lost, but no wrong record may be served. */
  async wreck(): Promise<void> {
    const sim = this.#sim;
    await sim.store.close();
    this.#harmFiles();
    sim.disk.destroy(`${folderOf(dataDir)}/checkpoint`);
    await sim.start();
    await sim.log.repair(this.#model.read(sim.log.startOffset));
    const { startOffset, endOffset } = sim.log;
    const damage = await survey(sim.log);
    assert(endOffset <= this.#model.endOffset);
    for (const batch of this.#model.batches.filter((it) => it.baseOffset >= startOffset && it.endOffset <= endOffset)) {
      if (damage.some(([from, to]) => from <= batch.baseOffset && batch.baseOffset < to)) continue;
      const bytes = await readAll(sim.log, batch.baseOffset, batch.endOffset);
      assert.deepEqual(bytes.subarray(fieldAt.magic), batch.bytes.subarray(fieldAt.magic));
    }
    sim.losePower();
    assert.deepEqual(await survey(await sim.start()), damage);
  }

  async verify(): Promise<void> {
    const { log, random } = this.#sim;
    const model = this.#model;
    assert.deepEqual([log.startOffset, log.endOffset], [model.startOffset, model.endOffset]);
    assert.equal(log.lastEpoch, model.lastEpoch);
    assert(log.highWaterMark >= log.startOffset && log.highWaterMark <= log.endOffset);
    assert.deepEqual(await readAll(log), model.read(model.startOffset));
    assert.deepEqual(log.damage, []);
    for (let epoch = 0; epoch <= this.#epoch; epoch++) assert.deepEqual(log.endOfEpoch(epoch), model.endOfEpoch(epoch));
    const timestampMs = random.integer(900, this.#timestampMs + 100);
    assert.deepEqual(await log.findTimestamp({ timestampMs, endOffset: Infinity }), model.findTimestamp(timestampMs));
    if (!this.#producersExact) return;
    for (const batch of producerIds.flatMap((id) => model.batchesOf(id).slice(-5))) {
      assert.deepEqual(log.checkSequence(batch), { startOffset: batch.baseOffset, endOffset: batch.endOffset });
    }
    assert.deepEqual((await log.startSnapshot()).bytes, this.#snapshotAt(model.startOffset));
  }

  #harmFiles(): void {
    const { disk, random } = this.#sim;
    for (let count = random.integer(1, 3); count > 0; count--) {
      const files = [...disk.files(folderOf(dataDir))].filter(([path, file]) => file.size > 0 && !/point/.test(path));
      if (files.length === 0) break;
      const [path, file] = random.pick(files);
      const harm = random.pick(["flip", "flip", "flip", "shorten", "destroy"]);
      if (harm === "flip") disk.flipBit(path);
      if (harm === "shorten") disk.shorten(path, random.below(file.size));
      if (harm === "destroy") disk.destroy(path);
      if (path.endsWith(".start")) this.#producersExact = false;
    }
  }

  async #mend(): Promise<void> {
    const sim = this.#sim;
    const { random } = sim;
    const { rebuilt } = sim.log;
    await survey(sim.log);
    for (let range = sim.log.damage[0]; range !== undefined; range = sim.log.damage[0]) {
      const { startOffset, endOffset } = range;
      const later = this.#model.boundaries.filter((offset) => offset > startOffset);
      const offered = this.#model.read(startOffset, random.pick(later.slice(0, 4)));
      const way = random.pick(["repair", "repair", "repair", "repair", "crash", "advance", "truncate"]);
      if (way === "repair" && !(await sim.log.repair(offered))) {
        // Only after a rebuild may the log ask for batches that reach past the damage.
        assert(rebuilt && (await sim.log.repair(this.#model.read(startOffset))));
      }
      if (way === "crash") {
        await sim.log.truncate(sim.log.endOffset);
        void sim.log.repair(offered);
        await sim.scheduler.sleep(random.scale(0.05, 10));
        await this.#die();
      }
      if (way === "advance") {
        const offset = random.pick(later.filter((it) => it <= endOffset));
        sim.log.raiseHighWaterMark(offset);
        await sim.log.advanceStart(offset, this.#snapshotAt(offset));
        this.#model.startOffset = offset;
      }
      if (way === "truncate") {
        await sim.log.truncate(random.pick([startOffset, ...later.filter((it) => it < endOffset)]));
        assert(sim.log.endOffset === startOffset || (rebuilt && sim.log.endOffset < startOffset));
        this.#cutModel(sim.log.endOffset);
      }
      await survey(sim.log);
    }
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
    await sim.start();
    assert(!sim.log.rebuilt);
  }

  async #withRacingRead(change: Promise<void>): Promise<void> {
    const { log, random, scheduler } = this.#sim;
    const offset = random.integer(log.startOffset, log.endOffset);
    const expected = this.#model.read(offset);
    const read = async (): Promise<void> => {
      await scheduler.sleep(random.scale(0.01, 5));
      try {
        const { batches, bytes } = await log.read({ offset, endOffset: Infinity, maxBytes: 5000 });
        assert.deepEqual(Buffer.concat(batches), expected.subarray(0, bytes));
      } catch (error) {
        if (!hasCode(error, "OFFSET_OUT_OF_RANGE")) throw error;
      }
    };
    await Promise.all([change, read()]);
    assert.deepEqual(log.damage, []);
  }

  #flushedOffset(): number {
    const { log, settings } = this.#sim;
    return settings.durability === "fsync" ? log.durableOffset : 0;
  }

  /** Whoever writes after a cut is a new leader. */
  #cutModel(offset: number): void {
    this.#model.truncate(offset);
    this.#epoch++;
  }

  #nextBatch(): Buffer {
    const { random } = this.#sim;
    if (random.chance(0.1)) this.#epoch++;
    this.#timestampMs = Math.max(0, this.#timestampMs + random.integer(-20, 40));
    const producerId = random.pick([-1, ...producerIds]);
    const batch = batchAt(this.#model.endOffset, {
      ...(producerId < 0 ? {} : sequenced(this.#model.nextSequence(producerId), producerId)),
      epoch: this.#epoch,
      count: random.integer(1, 3),
      timestampMs: this.#timestampMs,
      value: random.bytes(random.chance(0.1) ? 6000 : random.below(60)),
    });
    this.#model.append(batch);
    return batch;
  }

  #snapshotAt(offset: number): Buffer {
    const below = this.#model.batches.filter((batch) => batch.endOffset <= offset);
    const producers = new ProducerState();
    for (const batch of below) producers.apply(batch);
    return encodeSnapshot({ offset, epoch: below.at(-1)?.leaderEpoch ?? -1, producers: producers.rows() });
  }
}

const weights = {
  append: 10,
  wait: 4,
  read: 4,
  verify: 1,
  truncate: 2,
  advanceStart: 2,
  reset: 1,
  restartCleanly: 1,
  crash: 3,
  failDisk: 1,
  damage: 3,
  loseCheckpoint: 1,
} satisfies Partial<Record<keyof Trial, number>>;

const step = fc.oneof(
  ...Object.entries(weights).map(([name, weight]) => ({
    weight,
    arbitrary: fc.constant(name as keyof typeof weights),
  })),
);

const plan = fc.record({
  seed: fc.noShrink(fc.nat()),
  settings: fc.record({
    durability: fc.constantFrom("fsync" as const, "replicated" as const),
    segmentBytes: fc.constantFrom(300, 2000, 1_000_000),
  }),
  limits: fc.record({
    tailCacheBytes: fc.constantFrom(2000, 1_000_000),
    maxOpenFiles: fc.constantFrom(1, 2, 16),
    checkpointIntervalMs: fc.constantFrom(20, 5000),
    scrubBytesPerSecond: fc.constantFrom(0, 200_000),
    scrubIntervalMs: fc.constant(50),
  }),
  steps: fc.array(step, { maxLength: 60, size: "max" }),
});

test("the log agrees with a plain array through cuts, crashes, failing disks, damage and repair", async () => {
  const property = fc.asyncProperty(plan, ({ steps, ...options }) =>
    simulate(options, async (sim) => {
      const trial = new Trial(sim);
      for (const name of steps) await trial[name]();
      await trial.restartCleanly();
      await trial.wreck();
      await sim.store.close();
      assert.equal(sim.store.stats().cacheBytes, 0);
    }),
  );
  await fc.assert(property, { seed: Number(process.env.LOG_SEED ?? 1), numRuns: Number(process.env.LOG_RUNS ?? 150) });
});
