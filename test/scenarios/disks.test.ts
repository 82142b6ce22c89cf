import { expect, test } from "vitest";
import { noLeader } from "../../src/metadata/records.js";
import { defined } from "../../src/platform/assert.js";
import { stampBatch } from "../../src/records/batch.js";
import { partitionsDir } from "../sim/checker/replica-files.js";
import {
  appoint,
  batchOf,
  commit,
  loneBroker,
  onSegments,
  overwrite,
  send,
  sideline,
  stream,
  trio,
} from "./steering.js";
import { bytesOf, comingStates, logged, stored } from "./watching.js";

const MiB = 1024 * 1024;
const sectorBytes = 512;

const tears: [tear: string, apply: (tail: Buffer) => Buffer][] = [
  ["half a batch", (tail) => tail.subarray(0, sectorBytes)],
  ["zeros", (tail) => Buffer.alloc(tail.length)],
  ["a later batch without the sector before it", (tail) => tail.fill(0, 0, sectorBytes)],
];

test.each(tears)("torn-tail: %s past the last flush is cut, and is no damage", async (_, apply) => {
  const cluster = await loneBroker();
  await commit(cluster, "a");
  const { leaderEpoch } = cluster.partition;
  cluster.losePower(1);
  const path = defined(cluster.segments(1)[0], "a segment");
  const tail = [1, 2].map((baseOffset) => {
    const batch = batchOf("torn ".repeat(200));
    stampBatch(batch, { baseOffset, leaderEpoch });
    return batch;
  });
  await overwrite(cluster, 1, { path, position: bytesOf(cluster, 1, path).length, bytes: apply(Buffer.concat(tail)) });

  await cluster.heal();

  expect(cluster.log(1)).toMatchObject({ endOffset: 1, damage: [] });
  await cluster.produce("b");
  expect(stored(cluster, 1)).toEqual(["a", "b"]);
});

test("torn-tail: a whole batch found past the last flush is flushed before anybody reads it", async () => {
  const cluster = await loneBroker();
  await commit(cluster, "a");
  cluster.crash(1);
  const path = defined(cluster.segments(1)[0], "a segment");
  const bytes = batchOf("unflushed");
  stampBatch(bytes, { baseOffset: 1, leaderEpoch: cluster.partition.leaderEpoch });
  await overwrite(cluster, 1, { path, position: bytesOf(cluster, 1, path).length, bytes, flush: false });
  await cluster.heal();
  expect(await cluster.read()).toEqual(["a", "unflushed"]);

  cluster.losePower(1);
  await cluster.heal();

  expect(await cluster.read()).toEqual(["a", "unflushed"]);
});

test("flipped-bit: a follower that catches up across the leader's damage gets the good copy", async () => {
  const { cluster, leader, follower, other } = await trio({ settings: { scrubBytesPerSecond: 0 } });
  const sidelined = await sideline(cluster, other);
  for (const value of ["a", "b", "c"]) await cluster.produce(value);
  await appoint(cluster, follower);
  await cluster.until(() => cluster.log(leader)?.highWaterMark === 3);
  cluster.corrupt(follower, 1);
  const states = comingStates(cluster);

  sidelined.release();
  await cluster.settle();

  expect(states[0]).toMatchObject({ leader, reason: `broker ${follower} found damage in its log` });
  expect(logged(cluster, other, "refused batches")).toEqual([]);
  for (const { nodeId } of cluster.nodes) expect(stored(cluster, nodeId)).toEqual(["a", "b", "c"]);
});

test("flipped-bit: damage before the last flush is not taken for a torn tail after a power loss", async () => {
  const { cluster, leader } = await trio();
  await commit(cluster, "a", "b", "c");
  await cluster.sleep(2 * cluster.settings.checkpointIntervalMs);
  cluster.losePower(leader);
  cluster.corrupt(leader, 1);
  const cut = cluster.hold({ lane: "bulk" });

  await cluster.start(leader);
  await cluster.until(() => cluster.log(leader)?.damage.length === 1);

  expect(cluster.log(leader)).toMatchObject({ endOffset: 3, damage: [{ startOffset: 1, endOffset: 2 }] });
  cut.release();
  await cluster.heal();
  expect(stored(cluster, leader)).toEqual(["a", "b", "c"]);
});

test("damaged-winner: the longest log is mended while the partition has no leader, and then leads", async () => {
  const { cluster, leader, follower, other } = await trio({ topicSettings: { "min.insync.replicas": 3 } });
  await commit(cluster, "a", "b", "c");
  await cluster.sleep(2 * cluster.settings.checkpointIntervalMs);
  const cut = cluster.hold({ lane: "bulk" });
  await cluster.offer(leader, "d", { acks: 1 })();
  cluster.crash(leader, follower, other);
  cluster.reset({});
  cut.release();
  cluster.corrupt(leader, 1);
  await cluster.start(leader, follower);
  await cluster.until(() => cluster.log(leader)?.damage.length === 1);
  await cluster.until(() => cluster.log(leader)?.damage.length === 0);

  expect(cluster.partition.leader).toBe(noLeader);
  await cluster.heal();
  expect(cluster.partition.leader).toBe(leader);
  expect(await cluster.read()).toEqual(["a", "b", "c", "d"]);
});

test("power-loss-everywhere: all that was acknowledged survives, though writes were still unflushed", async () => {
  const { cluster } = await trio();
  const writes = stream(cluster);
  const recordsOnDisks = (): number => cluster.nodes.flatMap(({ nodeId }) => stored(cluster, nodeId)).length;
  let unflushedAndLost = 0;

  for (const count of [20, 40, 60]) {
    await cluster.until(() => writes.acknowledged.length >= count);
    const stalls = cluster.nodes.map(({ disk }) => disk.stall(onSegments("sync")));
    await cluster.sleep(100);
    const written = recordsOnDisks();
    const { acknowledged } = writes;
    for (const { nodeId } of cluster.nodes) cluster.losePower(nodeId, "all");
    unflushedAndLost += written - recordsOnDisks();
    const complete = cluster.nodes.filter(({ nodeId }) => stored(cluster, nodeId).length >= acknowledged.length);
    expect(complete.length).toBeGreaterThanOrEqual(2);
    for (const stall of stalls) stall.cancel();
    cluster.startAll();
  }

  expect(unflushedAndLost).toBeGreaterThan(0);
  expect(await writes.finish()).toEqual(await cluster.read());
});

test("vanished-file: a batch in a new segment is not acknowledged until the directory is flushed", async () => {
  const cluster = await loneBroker({ topicSettings: { "segment.bytes": 128 } });
  const first = "a".repeat(128);
  await commit(cluster, first);
  const stall = cluster.node(1).disk.stall(({ kind }) => kind === "syncDirectory");

  await expect(send(cluster, 1, batchOf("b"), 300)).rejects.toMatchObject({ code: "TIMED_OUT" });
  expect(cluster.segments(1)).toHaveLength(2);
  stall.cancel();
  await cluster.until(() => cluster.log(1)?.highWaterMark === 2);
  cluster.losePower(1);
  await cluster.heal();

  expect(await cluster.read()).toEqual([first, "b"]);
});

test("vanished-file: a new topic's folder outlives a power loss, and a deleted one does not come back", async () => {
  const cluster = await loneBroker();
  await cluster.produce("a");
  cluster.losePower(1);
  await cluster.heal();
  expect(await cluster.read()).toEqual(["a"]);

  await cluster.withClient(({ admin }) => admin.deleteTopic("orders"));
  await cluster.until(() => logged(cluster, 1, "removed the log of a deleted topic").length > 0);
  cluster.losePower(1);

  expect([...cluster.node(1).disk.entries(partitionsDir).keys()].filter((name) => /^orders-0-\w+$/.test(name))).toEqual(
    [],
  );
});

test("disk-full: writes stop at the reserve, reads and deletion go on, and writes resume unaided", async () => {
  const cluster = await loneBroker({ settings: { diskReserveBytes: MiB } });
  await commit(cluster, "a");
  await cluster.withClient(async (client) => {
    await client.admin.createTopic("ballast");
    await client.producer().send("ballast", { value: "x".repeat(20_000) });
  });
  const { disk } = cluster.node(1);
  disk.setFreeBytes(MiB - 10_000);
  await cluster.sleep(2 * cluster.settings.checkpointIntervalMs);

  expect(await cluster.offer(1, "refused")()).toMatchObject({ code: "DISK_FULL" });
  expect(await cluster.read()).toEqual(["a"]);
  await cluster.withClient(({ admin }) => admin.deleteTopic("ballast"));
  await cluster.produce("b");

  expect(disk.errorCount).toBe(0);
  expect(await cluster.read()).toEqual(["a", "b"]);
});

test("disk-full: a half-written append is rolled back to a whole batch", async () => {
  const { cluster, follower } = await trio();
  await commit(cluster, "a");
  const { disk } = cluster.node(follower);
  const path = defined(cluster.segments(follower)[0], "a segment");
  const wholeBytes = bytesOf(cluster, follower, path).length;
  disk.setFreeBytes(10_000);
  const large = "b".repeat(20_000);

  const delivery = cluster.produce(large);
  await cluster.until(() => bytesOf(cluster, follower, path).length === wholeBytes + 10_000);
  await delivery;
  await cluster.until(() => bytesOf(cluster, follower, path).length === wholeBytes);

  expect(cluster.isr).not.toContain(follower);
  disk.setFreeBytes(Number.POSITIVE_INFINITY);
  await cluster.settle();
  expect(stored(cluster, follower)).toEqual(["a", large]);
});

test("fsync-fails: a second flush that succeeds without the pages does not make them durable", async () => {
  const cluster = await loneBroker();
  await commit(cluster, "a");
  cluster.node(1).disk.failNext(onSegments("sync"));

  expect(await cluster.offer(1, "b")()).toMatchObject({ code: "OUTCOME_UNKNOWN" });
  await cluster.produce("c");
  const shown = await cluster.read();
  cluster.losePower(1);
  await cluster.heal();

  expect(cluster.node(1).disk.errorCount).toBe(1);
  expect(shown.at(-1)).toBe("c");
  expect(await cluster.read()).toEqual(shown);
});

test("fsync-fails: a follower whose flush failed leaves the ISR, and has to earn its place again", async () => {
  const { cluster, follower } = await trio();
  const states = comingStates(cluster);
  cluster.node(follower).disk.failNext(onSegments("sync"));

  await commit(cluster, "a");

  expect(states.map(({ reason }) => reason)).toEqual([
    `a write failed on broker ${follower}`,
    `broker ${follower} caught up`,
  ]);
  cluster.losePower(follower);
  expect(stored(cluster, follower)).toEqual(["a"]);
});

test.each([
  ["what it needs", { "retention.bytes": 200 }, 5],
  ["the whole log", { "retention.ms": "1s" }, 0],
])(
  "retention-outruns-follower: %s is gone, and it starts over where the leader does",
  async (_, retention, leftAtMost) => {
    const { cluster, leader, follower } = await trio({
      topicSettings: { "segment.bytes": 128, ...retention },
      settings: { retentionCheckIntervalMs: 500 },
    });
    await send(cluster, leader, batchOf("first", 0));
    await cluster.stop(follower);
    for (let sequence = 1; sequence < 10; sequence++) await send(cluster, leader, batchOf("later", sequence));
    await cluster.until(() => (cluster.log(leader)?.startOffset ?? 0) >= 10 - leftAtMost);

    await cluster.heal();

    expect(logged(cluster, follower, "starting over at the leader's log start")).not.toEqual([]);
    const { startOffset, lastEpoch } = defined(cluster.log(leader), "the leader's log");
    expect(cluster.log(follower)).toMatchObject({ startOffset, lastEpoch, highWaterMark: 10, endOffset: 10 });
    await appoint(cluster, follower);
    expect(await send(cluster, follower, batchOf("later", 5))).toMatchObject({ baseOffset: 5, duplicate: true });
    expect(await send(cluster, follower, batchOf("next", 10))).toMatchObject({ baseOffset: 10, duplicate: false });
  },
);
