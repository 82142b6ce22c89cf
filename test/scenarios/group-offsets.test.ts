import { expect, test } from "vitest";
import { partitionOfGroup } from "../../src/groups/coordinator.js";
import { groupLimits } from "../../src/groups/limits.js";
import { replicaIn } from "../sim/checker/cluster-checker.js";
import { folderOf, isSegment } from "../sim/checker/replica-files.js";
import { groupId, groupWith, refOf } from "./group-stage.js";

const outsider = { groupId, memberId: "", generation: -1 };
const at = { topic: "orders", partition: 0, offset: 5, leaderEpoch: 2, metadata: "note" };
const dayMs = 24 * 60 * 60 * 1000;
const settings = { offsetsRetentionMs: 16_000 };

test("a commit stores its good offsets and names what is wrong with each of the others", async () => {
  const { group } = await groupWith();
  const bad = [
    { ...at, topic: "missing" },
    { ...at, partition: 1 },
    { ...at, topicId: "0".repeat(32) },
    { ...at, offset: 2 ** 53 },
    { ...at, leaderEpoch: 0.5 },
    { ...at, metadata: "é".repeat(2049) },
  ];

  const outcomes = await group.run(group.at().commitOffsets({ ...outsider, offsets: [at, ...bad] }));

  expect(outcomes.map((outcome) => outcome?.code)).toEqual([
    undefined,
    "TOPIC_NOT_FOUND",
    "PARTITION_NOT_FOUND",
    "TOPIC_RECREATED",
    "INVALID_REQUEST",
    "INVALID_REQUEST",
    "OFFSET_METADATA_TOO_LARGE",
  ]);
  expect(await group.run(group.at().fetchOffsets({ groupId }))).toMatchObject([at]);
});

test("a request that is refused leaves no group behind", async () => {
  const { group } = await groupWith();
  const refusals = [
    group.join({ sessionTimeoutMs: 1 }),
    group.join({ memberId: "invented" }),
    group.join({ protocols: [] }),
    group.join({ instanceId: "" }),
    group.join({ groupId: "" }),
    group.join({ groupId: "g".repeat(513) }),
    group.join({ groupId: "\ud800" }),
    group.at().commitOffsets({ ...outsider, generation: 1, offsets: [at] }),
  ].map((call) => group.begin<unknown>(call));

  const codes = [];
  for (const refusal of refusals) codes.push(await refusal());

  expect(codes).toEqual([
    "INVALID_SESSION_TIMEOUT",
    "UNKNOWN_MEMBER",
    "INCONSISTENT_PROTOCOL",
    "INVALID_REQUEST",
    ...Array(3).fill("INVALID_GROUP_ID"),
    "STALE_GENERATION",
  ]);
  expect(await group.run(group.at().list())).toEqual([]);
});

test("commits take effect in the order of the calls, also those that had to wait for the coordinator", async () => {
  const { cluster, group } = await groupWith();
  await cluster.sleep(5000);
  const commits = [];
  for (let offset = 1; offset <= 40; offset++) {
    commits.push(group.commit(offset));
    await cluster.sleep(0.1);
  }
  await group.run(Promise.all(commits));
  expect(await group.offset()).toBe(40);
});

test("a topic that is deleted and created again starts without offsets, under a successor too", async () => {
  const { cluster, group } = await groupWith();
  await group.run(group.commit(7));

  await cluster.withClient(({ admin }) => admin.deleteTopic("orders").then(() => admin.createTopic("orders")));
  await cluster.settle();

  expect(await group.offset()).toBeUndefined();
  const old = group.coordinator;
  cluster.crash(old);
  expect(await group.offset(await group.successor({ not: old }))).toBeUndefined();
});

test("offsets and groups in use cannot be deleted, and once deleted they stay so", async () => {
  const { cluster, group } = await groupWith();
  const member = await group.lone();
  await group.run(group.commit(7, member));
  const deleteOffset = async () => (await group.run(group.at().deleteOffsets({ groupId, partitions: [at] })))[0]?.code;

  expect([await deleteOffset(), await group.outcome(group.at().delete({ groupId }))]).toEqual(
    Array(2).fill("GROUP_IN_USE"),
  );
  await group.run(group.at().leave({ groupId, members: [member] }));
  expect([await deleteOffset(), await group.offset()]).toEqual([undefined, undefined]);
  await group.run(group.commit(8));
  await group.run(group.at().delete({ groupId }));

  await cluster.crashAndRestart(1, 2, 3);
  await cluster.heal();
  expect([await group.offset(), await group.outcome(group.at().describe({ groupId }))]).toEqual([
    undefined,
    "GROUP_NOT_FOUND",
  ]);
});

test("offsets expire once the group has been without members for the retention time, and no sooner", async () => {
  const { cluster, group } = await groupWith({ settings });
  const member = await group.lone({ sessionTimeoutMs: 60_000 });
  await group.run(group.commit(7, member));
  await cluster.sleep(30_000);
  await group.run(group.at().leave({ groupId, members: [member] }));

  await cluster.sleep(15_000);
  expect(await group.offset()).toBe(7);
  await cluster.sleep(3500);
  expect(await group.offset()).toBeUndefined();
});

test("neither a step of the wall clock nor the cluster's own downtime expires an offset", async () => {
  const { cluster, group } = await groupWith({ settings });
  await group.run(group.commit(7));

  for (const { machine } of cluster.nodes) machine.stepWallClock(400 * dayMs);
  await cluster.sleep(5000);
  cluster.crash(1, 2, 3);
  await cluster.sleep(60_000);
  await cluster.heal();
  await cluster.sleep(5000);

  expect(await group.offset()).toBe(7);
});

test("idle time adds up across coordinators, and a commit starts it over", async () => {
  const { cluster, group } = await groupWith({ settings });
  const idleThenFailOver = async (): Promise<void> => {
    await cluster.sleep(11_000);
    await cluster.crashAndRestart(group.coordinator);
    await cluster.heal();
  };
  await group.run(group.commit(7));
  await cluster.sleep(11_000);
  await group.run(group.commit(8));
  await cluster.crashAndRestart(group.coordinator);
  await cluster.heal();

  await idleThenFailOver();
  expect(await group.offset()).toBe(8);
  await idleThenFailOver();
  expect(await group.offset()).toBeUndefined();
});

test("a partition of the offsets topic takes only so many groups, and a deletion makes room", async () => {
  const { group } = await groupWith({ size: 1, replicas: 1 });
  const neighbours: string[] = [];
  for (let index = 0; neighbours.length < groupLimits.groupsPerShard; index++) {
    if (partitionOfGroup(`g${index}`, 8) === partitionOfGroup(groupId, 8)) neighbours.push(`g${index}`);
  }
  const terms = { requireMemberId: true, sessionTimeoutMs: 60_000 };
  await group.run(Promise.all(neighbours.map((id) => group.join({ ...terms, groupId: id }))));

  expect(await group.outcome(group.commit(1))).toBe("GROUP_LIMIT_REACHED");
  await group.run(group.at().delete({ groupId: neighbours[0] ?? "" }));
  expect(await group.outcome(group.commit(1))).toBe("ok");
});

test("a successor loads the same groups from a log that has been compacted", async () => {
  const { cluster, group } = await groupWith({ settings: { compactionIntervalMs: 500 } });
  await cluster.withClient(({ admin }) => admin.alterTopic("__consumer_offsets", { set: { "segment.bytes": "1000" } }));
  const member = await group.lone({ sessionTimeoutMs: 60_000 });
  for (let offset = 1; offset <= 100; offset++) await group.run(group.commit(offset, member));
  const sizeAt = (nodeId: number) =>
    replicaIn(cluster.node(nodeId).inspect(), group.partition)?.log?.sizeBytes ?? Infinity;
  await cluster.until(() => group.followers.every((nodeId) => sizeAt(nodeId) < 4000));
  const old = group.coordinator;

  cluster.crash(old);
  await group.successor({ not: old });

  expect([await group.offset(), await group.run(group.sync(member))]).toEqual([100, "all"]);
});

test("a damaged copy of the offsets is repaired from another, and the group notices nothing", async () => {
  const { cluster, group } = await groupWith();
  const member = await group.lone();
  await group.run(group.commit(7, member));
  await cluster.settle();
  const old = group.coordinator;
  for (const nodeId of [1, 2, 3]) await cluster.stop(nodeId);

  const node = cluster.node(old);
  const [segment = ""] = [...node.disk.files(folderOf(node.disk, group.partition)).keys()].filter(isSegment);
  cluster.vandal.flipBit(node, segment, 70);
  await cluster.heal();
  await group.successor();

  expect([await group.offset(), await group.heartbeat(member)]).toEqual([7, "ok"]);
});

test("damage to the only copy is named, and no older offset is served in its place", async () => {
  const { cluster, group } = await groupWith({ size: 1, replicas: 1 });
  for (const offset of [7, 8]) await group.run(group.commit(offset));
  await cluster.stop(1);

  const node = cluster.node(1);
  const files = [...node.disk.files(folderOf(node.disk, group.partition))];
  const [path = "", file] = files.find(([name]) => isSegment(name)) ?? [];
  cluster.vandal.flipBit(node, path, (file?.cached.length ?? 0) - 3);
  await cluster.start(1);
  await cluster.sleep(10_000);

  await expect(group.run(group.at(1).fetchOffsets({ groupId }))).rejects.toThrow(
    /^LOG_DAMAGED: The groups in __consumer_offsets\/\d cannot be loaded\. Its offsets 1 to 1 are damaged/,
  );
});

test("a held heartbeat ends the moment that a rebalance begins, or else within half a session", async () => {
  const { cluster, group } = await groupWith();
  const member = await group.lone();
  const held = () => group.begin(group.at().heartbeat({ ...refOf(member), maxWaitMs: 60_000 }));
  const startMs = cluster.scheduler.nowMs;

  expect(await held()()).toBeUndefined();
  const second = held();
  await cluster.sleep(1000);
  group.begin(group.join());

  expect(await second()).toBe("REBALANCE_IN_PROGRESS");
  expect(cluster.scheduler.nowMs - startMs).toBeCloseTo(6000, -2);
});

test("a first join whose caller hangs up leaves no ghost", async () => {
  const { cluster, group } = await groupWith();
  const { memberId } = await group.lone();
  const hangUp = new AbortController();
  const ghost = group.begin(group.join({}, undefined, hangUp.signal));
  await cluster.sleep(100);

  hangUp.abort();

  expect(await ghost()).toBe("ABORTED");
  expect(await group.run(group.at().describe({ groupId }))).toMatchObject({
    state: "joining",
    members: [{ memberId, assignment: Buffer.from("all") }],
  });
  expect((await group.run(group.join({ memberId }))).members).toHaveLength(1);
});
