import { expect, test } from "vitest";
import type { AlterTopicRequest, BrokerApi, CreateTopicRequest, TopicInfo } from "../../src/platform/broker-api.js";
import type { Scenario } from "../sim/scenario.js";
import { ask, atTheMoment, batchOf, commit, controllerApart, orders, trio } from "./steering.js";

const replicasOf = ({ partitions }: TopicInfo) => partitions.map(({ replicas }) => replicas);
const snapshot = (cluster: Scenario): unknown => ({ ...cluster.metadata, revision: undefined });

function alter(cluster: Scenario, nodeId: number, change: Omit<AlterTopicRequest, "name">): Promise<TopicInfo> {
  return ask(cluster, nodeId, (broker) => broker.alterTopic({ name: "orders", ...change }));
}

test("added partitions are spread, take writes at once, and leave the old one alone", async () => {
  const { cluster, follower } = await trio();
  await commit(cluster, "a");
  const before = cluster.partition;

  const { partitions } = await alter(cluster, follower, { partitions: 3 });

  expect(partitions.map(({ leader }) => leader).sort()).toEqual([1, 2, 3]);
  for (const { partition, leader = -1 } of partitions.slice(1)) {
    const request = { ...orders, partition, batch: batchOf("b"), acks: "all", timeoutMs: 1000 } as const;
    expect(await ask(cluster, leader, (broker) => broker.produce(request))).toMatchObject({ baseOffset: 0 });
  }
  expect(cluster.partition).toEqual(before);
  await cluster.heal();
});

test("a controller that dies before it has placed assigned partitions leaves the assignments to the next", async () => {
  const { cluster, leader, controller } = await controllerApart();
  const assignments = [
    [5, 4, 3],
    [2, 5, 3],
  ];

  const answer = cluster.connect(leader).alterTopic({ name: "orders", partitions: 3, assignments });
  await atTheMoment(
    cluster,
    () => cluster.metadata.topicNamed("orders")?.partitionCount === 3,
    () => cluster.crash(controller),
  );
  expect(cluster.metadata.partitions).toHaveLength(1);

  // The broker asks the next controller again, and is not refused for the partitions that it added itself.
  expect(replicasOf(await cluster.scheduler.run(answer)).slice(1)).toEqual(assignments);
  await cluster.heal();
});

test("of two requests for the same number of partitions, one wins", async () => {
  const { cluster, leader, follower } = await trio();

  const answers = [leader, follower].map((nodeId) =>
    cluster.connect(nodeId).alterTopic({ name: "orders", partitions: 4 }),
  );
  const outcomes = await cluster.scheduler.run(Promise.allSettled(answers));

  expect(outcomes.map(({ status }) => status).sort()).toEqual(["fulfilled", "rejected"]);
  expect(cluster.metadata.partitions).toHaveLength(4);
});

test("a new topic gets the brokers that it is assigned, even one that is down", async () => {
  const { cluster, leader, follower, other } = await trio();
  await cluster.stop(other);
  const assignments = [
    [other, leader],
    [follower, leader],
  ];

  const topic = await ask(cluster, leader, (broker) => broker.createTopic({ name: "placed", assignments }));

  expect(replicasOf(topic)).toEqual(assignments);
  expect(topic.partitions.map(({ leader }) => leader)).toEqual([leader, follower]);
  await cluster.heal();
});

test("a dry run shows the outcome and changes nothing", async () => {
  const { cluster, follower } = await trio();
  const before = snapshot(cluster);
  const settings = { "retention.ms": "1h" };

  const created = await ask(cluster, follower, (broker) =>
    broker.createTopic({ name: "new", partitions: 2, settings, validateOnly: true }),
  );
  const altered = await alter(cluster, follower, { set: settings, partitions: 2, validateOnly: true });

  for (const topic of [created, altered]) {
    expect(topic).toMatchObject({ settings: { "retention.ms": "3600000" }, explicitSettings: ["retention.ms"] });
    expect(topic.partitions).toHaveLength(2);
  }
  expect(snapshot(cluster)).toEqual(before);
});

test("replacing the settings returns the others to their defaults, in the partitions too", async () => {
  const { cluster, follower } = await trio({ topicSettings: { "min.insync.replicas": 3, "retention.ms": "1h" } });

  const topic = await alter(cluster, follower, { set: { "segment.ms": "7d" }, replace: true });

  expect(topic).toMatchObject({ explicitSettings: ["segment.ms"], settings: { "retention.ms": "604800000" } });
  expect(cluster.partition.minInSyncReplicas).toBe(2);
});

test.each([false, true])("bad shapes are refused by name, with validateOnly %s", async (validateOnly) => {
  const { cluster, follower } = await trio();
  const before = snapshot(cluster);
  type Call = (broker: BrokerApi) => Promise<unknown>;
  const create =
    (request: Partial<CreateTopicRequest>): Call =>
    (broker) =>
      broker.createTopic({ name: "new", validateOnly, ...request });
  const grow =
    (request: Partial<AlterTopicRequest>): Call =>
    (broker) =>
      broker.alterTopic({ name: "orders", validateOnly, ...request });
  const cases: [Call, string][] = [
    [create({ name: "orders" }), "There is already a topic named orders"],
    [create({ assignments: [] }), "name no partition"],
    [create({ assignments: [[]] }), "assigned no broker"],
    [create({ assignments: [[1, 1]] }), "the same broker twice"],
    [create({ assignments: [[1, 9]] }), "There is no broker 9"],
    [create({ assignments: [[1.5]] }), "There is no broker 1.5"],
    [create({ assignments: [[1, 2], [3]] }), "has 2 replicas, and one is assigned 1"],
    [create({ assignments: [[1]], replicas: 2 }), "has 2 replicas, and one is assigned 1"],
    [create({ assignments: [[1]], partitions: 2 }), "gains 2 partitions, and brokers are assigned to 1"],
    [grow({ partitions: 1 }), "can only rise"],
    ...[0, -1, 2.5, 10_001, Number.NaN].map((partitions): [Call, string] => [
      grow({ partitions }),
      "1 to 10000 partitions",
    ]),
    [grow({ assignments: [[1, 2, 3]] }), "only to added partitions"],
    [grow({ partitions: 2, assignments: [[1, 2]] }), "has 3 replicas, and one is assigned 2"],
    [grow({ partitions: 3, assignments: [[1, 2, 3]] }), "gains 2 partitions"],
    [grow({ partitions: 2, set: { "retention.ms": "soon" } }), "retention.ms cannot be"],
    [(broker) => broker.deleteTopic({ name: "orders", topicId: "1".repeat(32) }), "TOPIC_RECREATED"],
  ];

  for (const [call, message] of cases) await expect.soft(ask(cluster, follower, call)).rejects.toThrow(message);

  expect(snapshot(cluster)).toEqual(before);
});
