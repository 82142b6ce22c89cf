import { expect, test } from "vitest";
import { statusLines } from "../../src/cli/cluster.js";
import type { ElectLeaderOptions } from "../../src/client/options.js";
import { noLeader } from "../../src/metadata/records.js";
import { defined } from "../../src/platform/assert.js";
import type { Election, Verification } from "../../src/platform/broker-api.js";
import { stampBatch } from "../../src/records/batch.js";
import { Flip } from "../sim/checker/harm.js";
import { partitionWith, type Scenario } from "../sim/scenario.js";
import {
  appoint,
  ask,
  batchOf,
  commit,
  controllerApart,
  fetchAt,
  loneBroker,
  overwrite,
  send,
  trio,
} from "./steering.js";
import { bytesOf, comingStates, logged, metric, raftOf, stored } from "./watching.js";

const noScrub = { scrubBytesPerSecond: 0 };

function verify(cluster: Scenario): Promise<Verification> {
  return cluster.withClient(({ admin }) => admin.verifyPartition("orders", 0));
}

async function expectMended(cluster: Scenario, nodeId: number): Promise<void> {
  await cluster.settle();
  expect(await metric(cluster, nodeId, "partition_repairs_total")).toBeGreaterThan(0);
  expect(stored(cluster, nodeId)).toEqual(["a", "b", "c"]);
  expect(await verify(cluster)).toMatchObject({ identical: true, startOffset: 0, endOffset: 3 });
}

test("damage found at start: a shortened segment is filled from a peer, and the replica rejoins", async () => {
  const { cluster, leader } = await trio({ settings: noScrub });
  await commit(cluster, "a", "b", "c");
  await cluster.stop(leader);
  cluster.vandal.shorten(cluster.node(leader), defined(cluster.segments(leader)[0], "a segment"), 100);
  const states = comingStates(cluster);

  await cluster.start(leader);

  await expectMended(cluster, leader);
  expect(states[0]?.reason).toBe(`broker ${leader} found damage in its log`);
});

test("damage found on a read: the leader gives way and is mended, and the consumer sees none of it", async () => {
  const { cluster, follower } = await trio({ settings: noScrub });
  await commit(cluster, "a", "b", "c");
  await appoint(cluster, follower);
  await cluster.settle();
  cluster.corrupt(follower, 1);
  const states = comingStates(cluster);

  expect(await cluster.read()).toEqual(["a", "b", "c"]);

  expect(states[0]?.reason).toBe(`broker ${follower} found damage in its log`);
  expect(states[0]?.leader).not.toBe(follower);
  await expectMended(cluster, follower);
});

test("damage found by the scrub: the leader gives way and is mended before anybody reads", async () => {
  const { cluster, leader } = await trio({ settings: { scrubIntervalMs: 3000 } });
  await commit(cluster, "a", "b", "c");
  cluster.corrupt(leader, 1);

  await cluster.leader({ not: leader });

  expect(cluster.partition.reason).toBe(`broker ${leader} found damage in its log`);
  await expectMended(cluster, leader);
});

test("the only copy is damaged: the file is kept, the rest is readable, and the error shows the way on", async () => {
  const cluster = await loneBroker({ settings: noScrub });
  await commit(cluster, "a", "b", "c");
  await cluster.stop(1);
  const path = defined(cluster.segments(1)[0], "a segment");
  const good = bytesOf(cluster, 1, path);
  cluster.corrupt(1, 1);
  const damaged = bytesOf(cluster, 1, path);
  await cluster.start(1);

  await expect(cluster.read()).rejects.toMatchObject({
    code: "LOG_DAMAGED",
    details: { startOffset: 1, endOffset: 2 },
    message: expect.stringMatching(/Offsets 1 to 1 of orders\/0 .* from a backup, or read on from offset 2/),
  });

  expect(bytesOf(cluster, 1, path)).toEqual(damaged);
  expect(await fetchAt(cluster, 1, 0)).toMatchObject({ batches: [expect.any(Buffer)] });
  await cluster.produce("d");
  expect(await cluster.read(2)).toEqual(["c", "d"]);

  // The way out that the error names.
  await cluster.stop(1);
  await overwrite(cluster, 1, { path, position: 0, bytes: good });
  await cluster.start(1);
  expect(await cluster.read()).toEqual(["a", "b", "c", "d"]);
});

test("the good copy is on a broker that is down: the damage is mended when it comes back", async () => {
  const { cluster, leader, follower } = await controllerApart({
    replicas: 2,
    topicSettings: { "min.insync.replicas": 1 },
    settings: { scrubIntervalMs: 3000 },
  });
  await commit(cluster, "a", "b", "c");
  cluster.crash(follower);
  cluster.corrupt(leader, 1);
  await cluster.until(() => cluster.log(leader)?.damage.length === 1);
  await expect(cluster.read()).rejects.toMatchObject({ code: "LOG_DAMAGED" });

  await cluster.start(follower);

  await expectMended(cluster, leader);
  expect(await cluster.read()).toEqual(["a", "b", "c"]);
});

test("each replica is damaged in another place, and all are mended from each other", async () => {
  const { cluster } = await trio({ settings: { scrubIntervalMs: 3000 } });
  await commit(cluster, "a", "b", "c");

  for (const { nodeId } of cluster.nodes) cluster.corrupt(nodeId, nodeId - 1);
  await cluster.until(() => cluster.nodes.every(({ nodeId }) => logged(cluster, nodeId, "whole again").length > 0));

  for (const { nodeId } of cluster.nodes) await expectMended(cluster, nodeId);
});

test("wiped brokers rejoin unaided, one after the other, as replicas and as Raft voters", async () => {
  const { cluster } = await trio();
  await commit(cluster, "a", "b");

  for (const { nodeId } of cluster.nodes) {
    cluster.wipe(nodeId);
    await cluster.start(nodeId);
    await cluster.until(() => raftOf(cluster, nodeId)?.role === "learner");
    await cluster.heal();
    expect(raftOf(cluster, nodeId)).toMatchObject({ voters: [1, 2, 3], learners: [] });
    expect(stored(cluster, nodeId)).toEqual(["a", "b"]);
  }

  expect(await cluster.read()).toEqual(["a", "b"]);
});

test("verification finds a replica that holds another well-formed batch", async () => {
  const { cluster, leader, follower } = await trio();
  await send(cluster, leader, batchOf("a"));
  await cluster.settle();
  expect(await verify(cluster)).toMatchObject({ identical: true });
  await cluster.stop(follower);
  expect(await verify(cluster)).toMatchObject({ identical: false });
  // The checker must excuse this copy for as long as the forged bytes stay in it.
  const path = defined(cluster.segments(follower)[0], "a segment");
  const forged = batchOf("z");
  stampBatch(forged, { baseOffset: 0, leaderEpoch: cluster.partition.leaderEpoch });
  await overwrite(cluster, follower, { path, position: 0, bytes: forged });
  const node = cluster.node(follower);
  const flip = new Flip(node.disk, path, forged.length - 1);
  cluster.vandal.excuse(node, cluster.vandal.reachOfFile(node, path), { silent: true, flip });
  await cluster.heal();

  const { identical, replicas } = await verify(cluster);

  const checksumOf = (nodeId: number): string | undefined => replicas.find((r) => r.nodeId === nodeId)?.checksum;
  expect(identical).toBe(false);
  expect(checksumOf(follower)).toMatch(/^[0-9a-f]{8}$/);
  expect(replicas.filter(({ checksum }) => checksum !== checksumOf(leader))).toMatchObject([{ nodeId: follower }]);
});

test("verification names a replica with a flipped bit, and so has it mended", async () => {
  const { cluster, follower } = await trio({ settings: noScrub });
  await commit(cluster, "a", "b", "c");
  cluster.corrupt(follower, 1);

  const { identical, replicas } = await verify(cluster);

  expect(identical).toBe(false);
  expect(replicas.filter(({ problem }) => problem !== undefined)).toMatchObject([
    { nodeId: follower, problem: expect.stringContaining("LOG_DAMAGED") },
  ]);
  await cluster.until(() => logged(cluster, follower, "whole again").length > 0);
  await expectMended(cluster, follower);
});

test("an unclean election is refused while there is a leader, and its dry run says what may be lost", async () => {
  const { cluster, leader, follower } = await controllerApart({
    replicas: 2,
    topicSettings: { "min.insync.replicas": 1 },
  });
  const elect = (options: ElectLeaderOptions): Promise<Election> =>
    cluster.withClient(({ admin }) => admin.electLeader("orders", 0, options));
  await commit(cluster, "a");
  await expect(elect({ unclean: true, dryRun: true })).rejects.toThrow(/ELECTION_REFUSED.*none is needed/);
  await cluster.stop(follower);
  await cluster.produce("lost");
  cluster.crash(leader);
  await cluster.start(follower);
  await cluster.sleep(5000);
  expect(cluster.partition.reason).toMatch(new RegExp(`waiting for broker ${leader}.*--unclean`));
  await expect(elect({ leader: follower })).rejects.toMatchObject({ code: "ELECTION_REFUSED" });

  const plan = await elect({ unclean: true, dryRun: true });

  expect(plan).toMatchObject({ leader: follower, mayLoseFromOffset: 1 });
  expect(plan.replicas).toMatchObject([{ reachable: false }, { nodeId: follower, reachable: true, endOffset: 1 }]);
  expect(cluster.partition.leader).toBe(noLeader);
  await expect(elect({ unclean: true, leaderEpoch: plan.leaderEpoch - 1 })).rejects.toThrow(/look again/);
  await elect({ unclean: true, leaderEpoch: plan.leaderEpoch });
  await cluster.produce("b", {});
  await cluster.heal();
  expect(stored(cluster, leader)).toEqual(["a", "b"]);
});

test("verification does not vouch for a partition whose only replica has lost its disk", async () => {
  const { cluster, leader } = await partitionWith({ size: 3, replicas: 1 });
  await commit(cluster, "a");
  cluster.wipe(leader);
  await cluster.start(leader);
  await cluster.until(() => /lost its disk/.test(cluster.partition.reason));
  await cluster.sleep(100);

  await expect(verify(cluster)).rejects.toThrow(/LEADER_NOT_AVAILABLE: .*orders\/0 has no leader: .*lost its disk/);
});

test("when most disks are wiped, every broker says why there is no controller", async () => {
  const { cluster } = await trio();
  for (const nodeId of [2, 3]) cluster.wipe(nodeId);
  cluster.startAll();
  await cluster.sleep(10_000);

  const said = (nodeId: number): string | undefined => logged(cluster, nodeId, "there is no controller").at(-1);
  expect(said(1)).toMatch(/brokers 2 and 3 no longer have the disks that held the metadata/);
  // A wiped broker knows as much only if the old leader has had time to send it the log.
  for (const nodeId of [2, 3]) expect(said(nodeId)).toMatch(/no longer have the disks|with a new disk/);
  expect(logged(cluster, 1, "there is no controller")).toHaveLength(1);
});

test("cluster status names damage to the only copy, whichever broker answers, until it is mended", async () => {
  const { cluster, leader } = await partitionWith({ size: 3, replicas: 1, settings: { scrubIntervalMs: 1000 } });
  await commit(cluster, "a", "b", "c");
  const path = defined(cluster.segments(leader)[0], "a segment");
  const good = bytesOf(cluster, leader, path);
  const status = async (): Promise<string> =>
    statusLines(await cluster.withClient(({ admin }) => admin.describeCluster())).join("\n");

  cluster.corrupt(leader, 1);
  await cluster.sleep(5000);

  expect(await status()).toMatch(new RegExp(`0 offline, 1 damaged.*orders/0 .* damaged on broker ${leader},`, "s"));
  for (const { nodeId } of cluster.nodes) {
    const { topics } = await ask(cluster, nodeId, (broker) => broker.metadata({}));
    expect(topics[0]?.partitions[0]?.damaged).toEqual([leader]);
  }
  await cluster.stop(leader);
  await overwrite(cluster, leader, { path, position: 0, bytes: good });
  await cluster.start(leader);
  await cluster.sleep(5000);
  expect(await status()).toContain("0 offline, 0 damaged");
});
