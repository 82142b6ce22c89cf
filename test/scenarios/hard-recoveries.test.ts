import { expect, test } from "vitest";
import { defined } from "../../src/platform/assert.js";
import { reportFaults } from "../../src/replication/control-protocol.js";
import { folderOf } from "../sim/checker/replica-files.js";
import { commit, trio } from "./steering.js";
import { logged, onSent, stored } from "./watching.js";

test("a folder that vanishes while its cleanly stopped broker waits for a quorum does not make the others empty", async () => {
  const { cluster, leader, followers } = await trio();
  await commit(cluster, "a", "b", "c");
  for (const nodeId of [...followers, leader]) await cluster.stop(nodeId);
  await cluster.start(leader);
  const node = cluster.node(leader);
  // Its start has already found the stop to be clean.
  cluster.vandal.destroy(node, defined(folderOf(node.disk, cluster.partition), "a folder"));

  await cluster.heal();

  expect(logged(cluster, leader, "log rebuilt")).toHaveLength(1);
  for (const nodeId of [leader, ...followers]) expect(stored(cluster, nodeId)).toEqual(["a", "b", "c"]);
});

test("after more damage than the promise covers, a follower keeps committed records that the leader lacks", async () => {
  const { cluster, leader, follower, other } = await trio();
  await commit(cluster, "a", "b", "c");
  await cluster.sleep(2 * cluster.settings.checkpointIntervalMs);
  cluster.crash(other);
  await cluster.until(() => cluster.isr.length === 2);
  cluster.crash(leader, follower);
  defined(cluster.checker.ledger(cluster.partition), "a ledger").waived = true;
  for (const node of [cluster.node(leader), cluster.node(follower)]) {
    cluster.vandal.destroy(node, defined(folderOf(node.disk, cluster.partition), "a folder"));
  }

  await cluster.start(leader, follower, other);

  await cluster.until(() => logged(cluster, other, "keeping them and not following").length > 0);
  await cluster.sleep(30_000);
  expect(stored(cluster, other)).toEqual(["a", "b", "c"]);
  expect(cluster.isr).not.toContain(other);
});

test("a follower with a full disk leaves the ISR at once, and starts over when retention has passed its end", async () => {
  const MiB = 1024 * 1024;
  const { cluster, leader, follower } = await trio({
    topicSettings: { "segment.bytes": 4096 },
    settings: { diskReserveBytes: MiB },
  });
  cluster.node(follower).disk.setFreeBytes(MiB + 20_000);
  await cluster.sleep(2 * cluster.settings.checkpointIntervalMs);
  for (let n = 0; n < 20; n++) await cluster.produce(`${n}`.padEnd(3000));
  expect(cluster.partition.reason).toBe(`broker ${follower} has no disk space left`);
  const stuckAt = defined(cluster.log(follower), "a log").endOffset;

  await cluster.withClient(({ admin }) => admin.alterTopic("orders", { set: { "retention.bytes": 4096 } }));

  await cluster.until(() => cluster.isr.length === 3);
  expect(cluster.log(follower)?.startOffset).toBeGreaterThan(stuckAt);
  expect(stored(cluster, follower).at(-1)).toBe(stored(cluster, leader).at(-1));
});

test("a replica that lost its checkpoint is mended although the damage hides an epoch change beyond one read", async () => {
  const { cluster, follower, other } = await trio({ topicSettings: { "segment.bytes": "12 MiB" } });
  const write = async (count: number): Promise<void> => {
    for (let n = 0; n < count; n++) await cluster.produce("x".repeat(900_000));
  };
  await write(11);
  await cluster.elect(follower);
  await write(4);
  await cluster.settle();
  cluster.crash(other);
  const node = cluster.node(other);
  cluster.vandal.destroy(node, defined(cluster.segments(other)[0], "a segment"));
  cluster.vandal.destroy(node, `${folderOf(node.disk, cluster.partition)}/checkpoint`);

  await cluster.heal();

  expect(logged(cluster, other, "the log is whole again")).toHaveLength(1);
  const verification = await cluster.withClient(({ admin }) => admin.verifyPartition("orders", 0));
  expect(verification).toMatchObject({ identical: true, startOffset: 0, endOffset: 15 });
});

test("a fault in all of a broker's partitions at once reaches the controller in a few requests", async () => {
  const { cluster, controller } = await trio({ verbose: false });
  await cluster.withClient(({ admin }) => admin.createTopic("many", { partitions: 40 }));
  await cluster.settle();
  const victim = controller === 1 ? 2 : 1;
  await cluster.stop(victim);
  const { disk } = cluster.node(victim);
  for (const { ledger } of cluster.checker.ledgers()) {
    const folder = folderOf(disk, ledger);
    disk.failNext(({ kind, path }) => kind === "makeDirectory" && path === folder);
  }
  const requests: number[] = [];
  onSent(cluster, { from: victim }, reportFaults, ({ faults }) => requests.push(faults.length));

  await cluster.heal();

  expect(requests.reduce((sum, count) => sum + count)).toBe(41);
  expect(requests.length).toBeLessThanOrEqual(3);
});
