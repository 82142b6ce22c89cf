import { expect, test } from "vitest";
import { defined } from "../../src/platform/assert.js";
import { raftNotice } from "../../src/raft/protocol.js";
import { raftPaths } from "../../src/raft/recovery.js";
import { dataDir, partitionsDir, raftDir } from "../sim/checker/replica-files.js";
import type { Scenario } from "../sim/scenario.js";
import { ask, batchOf, commit, overwrite, trio } from "./steering.js";
import { bytesOf, comingStates, logged, onSent, raftOf, stored } from "./watching.js";

const raftLog = raftPaths(raftDir).log;

function othersThan(cluster: Scenario, nodeId: number): [number, number] {
  const others = cluster.nodes.map((node) => node.nodeId).filter((other) => other !== nodeId);
  return [defined(others[0], "a second broker"), defined(others[1], "a third broker")];
}

test("flapping-voter: a voter that cannot hear the Raft leader asks again and again, and unseats nobody", async () => {
  const { cluster, controller } = await trio();
  const [deaf, witness] = othersThan(cluster, controller);
  const before = raftOf(cluster, controller)?.term;
  const asked: string[] = [];
  onSent(cluster, { from: deaf, to: witness }, raftNotice, ({ body }) => asked.push(body.kind));

  cluster.hold({ from: controller, to: deaf });
  await cluster.sleep(15_000);
  await cluster.heal();

  expect(asked.length).toBeGreaterThan(1);
  expect(new Set(asked)).toEqual(new Set(["preVote"]));
  expect(raftOf(cluster, controller)).toMatchObject({ role: "leader", term: before });
});

test("flapping-voter: a Raft leader that is heard but hears nobody steps down, so that another is elected", async () => {
  const { cluster, controller } = await trio();

  cluster.hold({ to: controller });

  await cluster.until(() => raftOf(cluster, controller)?.role !== "leader");
  await cluster.until(() => cluster.controller !== undefined);
  expect(cluster.controller).not.toBe(controller);
  await cluster.heal();
});

test.each([
  ["an empty", true],
  ["a shortened", false],
])("voter-with-amnesia: one with %s log does not elect a node that lacks an entry", async (_, wiped) => {
  const { cluster, controller } = await trio();
  const [amnesiac, behind] = othersThan(cluster, controller);
  const { clusterId } = await ask(cluster, controller, (broker) => broker.metadata({}));
  const sizeBefore = bytesOf(cluster, amnesiac, raftLog).length;
  const cut = cluster.isolate(behind);
  await ask(cluster, controller, (broker) => broker.createTopic({ name: "precious" }));
  cluster.crash(controller, amnesiac);
  cluster.reset({});
  cut.release();
  if (wiped) cluster.wipe(amnesiac);
  else cluster.vandal.shorten(cluster.node(amnesiac), raftLog, sizeBefore);

  for (let start = 0; start < 2; start++) {
    await cluster.crashAndRestart(amnesiac);
    await cluster.sleep(8000);
    expect(cluster.node(behind).inspect()?.image.topics.has("precious")).toBe(false);
    expect(raftOf(cluster, amnesiac)?.repairing).toBe(!wiped);
    expect(cluster.controller).toBeUndefined();
  }

  await cluster.heal();
  expect(await ask(cluster, amnesiac, (broker) => broker.metadata({}))).toMatchObject({
    clusterId,
    topics: [{ name: "orders" }, { name: "precious" }],
  });
});

test("false-orphans: a broker whose metadata snapshot is damaged keeps its partitions", async () => {
  const { cluster, follower } = await trio({ settings: { metadataSnapshotEntries: 2 } });
  await commit(cluster, "a");
  await cluster.stop(follower);
  const node = cluster.node(follower);
  const { topicId } = cluster.partition;
  const position = bytesOf(cluster, follower, raftLog).indexOf(`partition/${topicId}`);
  expect(position).toBeGreaterThan(0);
  cluster.vandal.flipBit(node, raftLog, position + "partition/".length);
  const [segment] = node.disk.files(defined(cluster.segments(follower)[0], "a segment")).values();

  await cluster.heal();

  expect(logged(cluster, follower, "raft log has lost entries")).toHaveLength(1);
  expect([...node.disk.files(partitionsDir).values()]).toContain(segment);
  expect(stored(cluster, follower)).toEqual(["a"]);
});

test("false-orphans: a log that the metadata does not know is set aside, not deleted", async () => {
  const { cluster, follower } = await trio();
  await cluster.stop(follower);
  const path = `${partitionsDir}/payments-0-${"ab".repeat(16)}/${"0".repeat(20)}.log`;
  const bytes = batchOf("somebody's record");
  await overwrite(cluster, follower, { path, position: 0, bytes });

  await cluster.heal();
  await cluster.until(() => logged(cluster, follower, "unowned").length > 0);

  const kept = [...cluster.node(follower).disk.files(`${dataDir}/unowned`).values()];
  expect(kept.map((file) => Buffer.from(file.cached))).toEqual([bytes]);
});

test("same-name-new-topic: a broker that was away takes nothing of the old topic into the new", async () => {
  const { cluster, follower: away } = await trio();
  await commit(cluster, "old 1", "old 2");
  const { topicId: oldId } = cluster.partition;
  await cluster.stop(away);
  await cluster.withClient(async ({ admin }) => {
    await admin.deleteTopic("orders");
    await admin.createTopic("orders", { replicas: 3 });
  });
  await cluster.produce("new", {});
  const folders = (): string[] => [...cluster.node(away).disk.entries(partitionsDir).keys()];
  expect(folders()).toEqual([`orders-0-${oldId}`]);

  await cluster.heal();
  await cluster.until(() => folders().length === 1);

  expect(stored(cluster, away)).toEqual(["new"]);
  expect(cluster.node(away).disk.files(`${dataDir}/unowned`).size).toBe(0);
  const oldPosition = { topic: "orders", partition: 0, topicId: oldId, at: "latest" } as const;
  await expect(ask(cluster, cluster.partition.leader, (b) => b.findOffset(oldPosition))).rejects.toMatchObject({
    code: "TOPIC_RECREATED",
  });
});

test("a partition keeps serving without the metadata quorum", async () => {
  const { cluster, bystanders } = await trio({ size: 5, replicas: 2 });
  await commit(cluster, "a");
  const states = comingStates(cluster);
  cluster.crash(...bystanders);
  await cluster.sleep(15_000);
  expect(cluster.controller).toBeUndefined();

  await cluster.produce("b");
  await cluster.produce("from a new producer", {});

  expect(await cluster.read()).toEqual(["a", "b", "from a new producer"]);
  expect(states).toEqual([]);
});
