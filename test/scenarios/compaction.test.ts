import { expect, test } from "vitest";
import { defined } from "../../src/platform/assert.js";
import type { Verification } from "../../src/platform/broker-api.js";
import { type BatchHeader, readBatchHeader } from "../../src/records/batch.js";
import { decodeBatch } from "../../src/records/decode.js";
import { isFiller } from "../../src/records/thinning.js";
import { compactedEverywhere } from "../../src/replication/replica-compaction.js";
import type { Compaction } from "../../src/storage/log.js";
import { Flip } from "../sim/checker/harm.js";
import { isSwapFile } from "../sim/checker/replica-files.js";
import { scanBatches } from "../sim/checker/segments.js";
import type { Scenario, ScenarioOptions } from "../sim/scenario.js";
import { keyedBatch } from "../storage/keyed-model.js";
import { appoint, atTheMoment, controllerApart, fetchAt, loneBroker, overwrite, send, trio } from "./steering.js";
import { bytesOf, logged, metric } from "./watching.js";

const intervalMs = 100;

function compacted(topicSettings: ScenarioOptions["topicSettings"] = {}, settings = {}): ScenarioOptions {
  return {
    settings: { compactionIntervalMs: intervalMs, scrubIntervalMs: 500, ...settings },
    topicSettings: {
      "cleanup.policy": "compact",
      "max.compaction.lag.ms": 1,
      "delete.retention.ms": 0,
      ...topicSettings,
    },
  };
}

/** A batch for each record: "k=v" is a value, and "k" a tombstone. */
async function write(cluster: Scenario, ...records: string[]): Promise<void> {
  for (const record of records) await send(cluster, await cluster.leader(), keyedBatch(0, [record]));
}

function batchesOn(cluster: Scenario, nodeId: number): { header: BatchHeader; bytes: Buffer }[] {
  const batches = cluster.segments(nodeId).flatMap((path) => scanBatches(bytesOf(cluster, nodeId, path)).batches);
  return batches.map(({ bytes }) => ({ header: readBatchHeader(bytes), bytes }));
}

function textOf({ key, value }: { key: Buffer | null; value: Buffer | null }): string {
  return value === null ? String(key) : `${key}=${value}`;
}

function held(cluster: Scenario, nodeId: number): string[] {
  return batchesOn(cluster, nodeId).flatMap(({ bytes }) => decodeBatch(bytes).map(textOf));
}

function compactionOn(cluster: Scenario, nodeId: number): Compaction {
  return defined(cluster.log(nodeId), "an open log").compaction;
}

/** Long enough for every pass and survey that can happen. */
async function rest(cluster: Scenario): Promise<void> {
  await cluster.sleep(30 * intervalMs);
  cluster.checker.checkAll();
}

/** The broker's passes get no further than their first swap file. */
function stallCompaction(cluster: Scenario, nodeId: number): { cancel(): void } {
  return cluster.node(nodeId).disk.stall(({ kind, path }) => kind === "write" && isSwapFile(path));
}

function verify(cluster: Scenario): Promise<Verification> {
  return cluster.withClient(({ admin }) => admin.verifyPartition("orders", 0));
}

async function expectEverywhere(cluster: Scenario, records: string[]): Promise<void> {
  await cluster.heal();
  await rest(cluster);
  for (const nodeId of cluster.partition.replicas) expect(held(cluster, nodeId)).toEqual(records);
  expect(await verify(cluster)).toMatchObject({ identical: true });
}

test("every replica comes to hold the last value of each key, and a consumer reads those", async () => {
  const { cluster, leader } = await trio(compacted({ "retention.ms": 1 }, { retentionCheckIntervalMs: intervalMs }));
  await write(cluster, "a=1", "b=1", "a=2", "b", "c=1");

  await expectEverywhere(cluster, ["a=2", "c=1"]);

  expect(await cluster.read()).toEqual(["2", "1"]);
  expect(await metric(cluster, leader, "partition_compaction_removed_records_total")).toBe(3);
  expect(await metric(cluster, leader, "partition_compacted_everywhere_offset")).toBeGreaterThan(3);
  await expect(cluster.produce("no key")).rejects.toThrow("has no key, and the topic is compacted");
});

test("a fetch that begins in a gap gets the next record first", async () => {
  const cluster = await loneBroker(compacted());
  await send(cluster, 1, keyedBatch(0, ["kept=1", "a=1", "a=2"]));
  await write(cluster, "a=3", "a=4", "a=5");
  await rest(cluster);

  for (const offset of [1, 3, 4]) {
    const answer = await fetchAt(cluster, 1, offset);
    expect(answer.error ?? decodeBatch(defined(answer.batches[0], "a batch")).map(textOf)).toEqual(["a=5"]);
  }
});

test("long-absent replica: tombstones wait for it, so that it cannot bring a deleted key back", async () => {
  const { cluster, leader, follower } = await trio(compacted());
  await write(cluster, "a=1");
  await cluster.stop(follower);
  await write(cluster, "a", "b=1");
  await cluster.sleep(60_000);
  expect(held(cluster, leader)).toEqual(["a", "b=1"]);
  expect(held(cluster, follower)).toEqual(["a=1"]);

  await expectEverywhere(cluster, ["b=1"]);

  await cluster.elect(follower);
  expect(await cluster.read()).toEqual(["1"]);
});

test("a replica with too little to compact does so when the others' tombstones wait for it", async () => {
  const { cluster, leader } = await trio(compacted({ "max.compaction.lag.ms": "7d" }));
  await write(cluster, "a=1", "a", "b=1");
  await rest(cluster);
  expect(held(cluster, leader)).toHaveLength(3);

  compactionOn(cluster, leader).want(3);

  await expectEverywhere(cluster, ["b=1"]);
});

test("a follower whose log ends inside the leader's filler goes on from there", async () => {
  const { cluster, leader, follower } = await trio(compacted({}, { compactionIntervalMs: 1000 }));
  await write(cluster, "a=1");
  await cluster.stop(follower);
  await write(cluster, "a=2", "a=3", "a=4");
  await rest(cluster);
  expect(batchesOn(cluster, leader)[0]?.header).toMatchObject({ baseOffset: 0, endOffset: 3, recordCount: 0 });

  await expectEverywhere(cluster, ["a=4"]);
});

test("wiped follower: it learns a producer's last batches from a compacted log, and knows a retry as leader", async () => {
  const { cluster, leader, follower } = await trio(compacted());
  const batch = (n: number): Buffer =>
    keyedBatch(0, ["a=x", "a=y"], { producer: { producerId: 7, producerEpoch: 0, baseSequence: 2 * n } });
  for (let n = 0; n < 7; n++) await send(cluster, leader, batch(n));
  await write(cluster, "a=last");
  await rest(cluster);
  cluster.wipe(follower);
  await expectEverywhere(cluster, ["a=last"]);

  await cluster.elect(follower);

  expect(await send(cluster, follower, batch(2))).toMatchObject({ baseOffset: 4, duplicate: true });
  expect(await send(cluster, follower, batch(7))).toMatchObject({ baseOffset: 15, duplicate: false });
});

test("a replica that was compacted, is wiped and copies an old value holds the tombstone back again", async () => {
  const { cluster, leader, follower, other } = await controllerApart(compacted({}, { replicaFetchMaxBytes: 1 }));
  const stall = stallCompaction(cluster, leader);
  await write(cluster, "a=1", ...Array<string>(40).fill("b=1"), "a", "b=2");
  await rest(cluster);
  expect(compactionOn(cluster, follower).compactedOffset).toBe(43);
  cluster.wipe(follower);
  cluster.node(follower).start();
  const hasOldValue = (): boolean => (cluster.log(follower)?.durableOffset ?? 0) > 0;
  await atTheMoment(cluster, hasOldValue, () => cluster.crash(follower));
  expect(held(cluster, follower)).toContain("a=1");
  expect(held(cluster, follower)).not.toContain("a");

  stall.cancel();
  await appoint(cluster, other);
  await rest(cluster);

  expect(held(cluster, other)).toEqual(["a", "b=2"]);
  await expectEverywhere(cluster, ["b=2"]);
});

test("two rounds of answers count only if no replica has restarted or been repaired between them", () => {
  const status = { brokerEpoch: 4, generation: "0.1", compactedOffset: 90 };
  const first = [status, { ...status, compactedOffset: 70 }];
  expect(compactedEverywhere(first, [status, status])).toBe(70);
  expect(compactedEverywhere(first, [status, { ...status, generation: "0.2" }])).toBe(0);
  expect(compactedEverywhere(first, [{ ...status, brokerEpoch: 5 }, status])).toBe(0);
  expect(compactedEverywhere(first, [status, { ...status, compactedOffset: 0 }])).toBe(0);
});

test("repair from a less compacted peer brings old values, which go again before their tombstone does", async () => {
  const { cluster, leader, follower, other } = await trio(compacted());
  const stalls = [leader, other].map((nodeId) => stallCompaction(cluster, nodeId));
  await write(cluster, "z=1", "a=1", "a=2", "a", "b=1");
  await rest(cluster);
  expect(batchesOn(cluster, follower).map(({ header }) => isFiller(header))).toEqual([false, true, false, false]);
  expect(await verify(cluster)).toMatchObject({ identical: true });

  cluster.corrupt(follower, 1);
  await cluster.until(() => logged(cluster, follower, "the log is whole again").length > 0);
  expect(held(cluster, follower)).toEqual(["z=1", "a=1", "a=2", "a", "b=1"]);

  for (const stall of stalls) stall.cancel();
  await expectEverywhere(cluster, ["z=1", "b=1"]);
});

test("repair from a more compacted peer takes a piece of its filler", async () => {
  const { cluster, follower } = await trio(compacted({ "min.compaction.lag.ms": 1000, "max.compaction.lag.ms": 1000 }));
  await write(cluster, "a=1", "a=2", "a=3", "a=4");
  await cluster.stop(follower);
  await rest(cluster);

  cluster.corrupt(follower, 1);
  await cluster.start(follower);
  await cluster.until(() => cluster.log(follower) !== undefined);
  const read = defined(cluster.log(follower), "an open log").read({ offset: 1, endOffset: 2, maxBytes: 1 });
  await expect(cluster.scheduler.run(read)).rejects.toThrow("LOG_DAMAGED");
  await cluster.until(() => logged(cluster, follower, "the log is whole again").length > 0);

  expect(held(cluster, follower)).toEqual(["a=1", "a=3", "a=4"]);
  await expectEverywhere(cluster, ["a=4"]);
});

test("verify tells a changed value from a different degree of compaction", async () => {
  const { cluster, follower } = await trio(compacted());
  await write(cluster, "a=1", "a=2");
  await expectEverywhere(cluster, ["a=2"]);
  await cluster.stop(follower);
  const path = defined(cluster.segments(follower).at(-1), "a segment");
  const bytes = keyedBatch(1, ["a=3"], {
    epoch: defined(batchesOn(cluster, follower).at(-1), "a batch").header.leaderEpoch,
  });
  const sizeBytes = bytesOf(cluster, follower, path).length;
  await overwrite(cluster, follower, { path, position: sizeBytes - bytes.length, bytes });
  const node = cluster.node(follower);
  const flip = new Flip(node.disk, path, sizeBytes - 1);
  cluster.vandal.excuse(node, cluster.vandal.reachOfFile(node, path), { silent: true, flip });

  await cluster.heal();

  const { identical, replicas } = await verify(cluster);
  expect(identical).toBe(false);
  expect(new Set(replicas.map(({ checksum }) => checksum?.length))).toEqual(new Set([8]));
});

test("after an unclean election, a follower fetches again the values that the lost records had replaced", async () => {
  const { cluster, leader, follower, other } = await controllerApart(compacted());
  await write(cluster, "a=1");
  await cluster.stop(follower);
  await write(cluster, "a=2");
  await rest(cluster);
  expect(held(cluster, leader)).toEqual(["a=2"]);
  cluster.crash(leader, other);
  await cluster.start(follower);
  await rest(cluster);

  defined(cluster.checker.ledger(cluster.partition), "a ledger").waived = true;
  await cluster.withClient(({ admin }) => admin.electLeader("orders", 0, { leader: follower, unclean: true }));

  await expectEverywhere(cluster, ["a=1"]);
});

test("a topic may become compacted, and cease to be", async () => {
  const { cluster, leader } = await trio(compacted({ "cleanup.policy": "delete" }));
  const alter = (policy: string): Promise<unknown> =>
    cluster.withClient(({ admin }) => admin.alterTopic("orders", { set: { "cleanup.policy": policy } }));
  await write(cluster, "a=1", "=keyless", "a=2");
  await rest(cluster);
  expect(held(cluster, leader)).toHaveLength(3);

  await alter("compact");
  await expectEverywhere(cluster, ["null=keyless", "a=2"]);

  await alter("delete");
  await cluster.settle();
  await write(cluster, "a=3");
  await expectEverywhere(cluster, ["null=keyless", "a=2", "a=3"]);
});

test("a consumer that stops at the end misses no key that is written again while it reads", async () => {
  const cluster = await loneBroker(compacted({ "max.compaction.lag.ms": "7d", "delete.retention.ms": "1d" }));
  const padding = Array.from({ length: 40 }, (_, n) => `p${n}=${"x".repeat(900_000)}`);
  await write(cluster, "deleted=1", ...padding, "deleted", "live=1", "z=1");
  const seen: string[] = [];
  const reader = await cluster.withClient(async (client) =>
    client.consume("orders", { from: "earliest" })[Symbol.asyncIterator](),
  );
  const next = async (): Promise<boolean> => {
    const step = await cluster.scheduler.run(reader.next());
    if (!step.done && !String(step.value.key).startsWith("p")) seen.push(textOf(step.value));
    return step.done !== true;
  };
  await next();

  await write(cluster, "deleted=2", "live=2");
  compactionOn(cluster, 1).want(46);
  await cluster.until(() => compactionOn(cluster, 1).compactedOffset === 46);
  while (await next());

  expect(seen).toEqual(["deleted=1", "z=1", "deleted=2", "live=2"]);
});

test("after an unclean election, a follower fetches replaced values again although the policy has changed", async () => {
  const { cluster, leader, follower, other } = await controllerApart(compacted());
  await write(cluster, "a=1");
  await cluster.stop(follower);
  await write(cluster, "a=2");
  await rest(cluster);
  await cluster.withClient(({ admin }) => admin.alterTopic("orders", { set: { "cleanup.policy": "delete" } }));
  cluster.crash(leader, other);
  await cluster.start(follower);
  await rest(cluster);

  defined(cluster.checker.ledger(cluster.partition), "a ledger").waived = true;
  await cluster.withClient(({ admin }) => admin.electLeader("orders", 0, { leader: follower, unclean: true }));

  await expectEverywhere(cluster, ["a=1"]);
});

test("after an unclean election, a follower that had copied part of a compacted log brings no deleted key back", async () => {
  const { cluster, leader, follower, other } = await controllerApart(
    compacted({ "min.insync.replicas": 1, "delete.retention.ms": "1d" }, { replicaFetchMaxBytes: 1 }),
  );
  await write(cluster, "a=1");
  await cluster.stop(follower);
  await write(cluster, "a", ...Array.from({ length: 30 }, (_, n) => `k${n}=1`));
  await cluster.stop(other);
  await write(cluster, "a=2");
  await rest(cluster);
  cluster.node(follower).start();
  const isPastTombstone = (): boolean => (cluster.log(follower)?.durableOffset ?? 0) > 1;
  await atTheMoment(cluster, isPastTombstone, () => cluster.crash(leader));
  await cluster.start(other);
  await rest(cluster);

  defined(cluster.checker.ledger(cluster.partition), "a ledger").waived = true;
  await cluster.withClient(({ admin }) => admin.electLeader("orders", 0, { leader: other, unclean: true }));
  await cluster.heal();
  await write(cluster, "z=1");
  await rest(cluster);
  const ofA = (nodeId: number): string[] => held(cluster, nodeId).filter((record) => record.startsWith("a"));
  const { identical } = await verify(cluster);
  await cluster.elect(follower);

  expect({ identical, a: [leader, other, follower].map(ofA), isr: cluster.isr.length }).toEqual({
    identical: true,
    a: [["a"], ["a"], ["a"]],
    isr: 3,
  });
});
