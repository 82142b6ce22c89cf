import { inspect } from "node:util";
import {
  Admin,
  Consumer,
  compressionsAlgorithms,
  Producer,
  stringDeserializers,
  stringSerializers,
} from "@platformatic/kafka";
import { expect, onTestFinished, test } from "vitest";
import type { Cluster } from "../../../src/server/testing.js";
import { waitUntil } from "../../support/process-cluster.js";
import { fillCompacted, leaderOf, numbered, readAll, sorted, threeBrokers } from "./real-clients.js";

const optionsFor = (cluster: Cluster) => ({ clientId: "test", bootstrapBrokers: cluster.kafkaBootstrap });
const keyed = (from: number, to: number) => numbered(from, to).map((value) => ({ topic: "t", key: value, value }));

function adminOf(cluster: Cluster): Admin {
  const admin = new Admin(optionsFor(cluster));
  onTestFinished(() => admin.close());
  return admin;
}

function producerOf(cluster: Cluster, options = {}) {
  const producer = new Producer({ ...optionsFor(cluster), serializers: stringSerializers, ...options });
  onTestFinished(() => producer.close());
  return producer;
}

/** A running member of the group "g" on the topic "t". */
async function memberOf(cluster: Cluster, options = {}) {
  const consumer = new Consumer({
    ...optionsFor(cluster),
    groupId: "g",
    deserializers: stringDeserializers,
    ...options,
  });
  onTestFinished(() => consumer.close(true).catch(() => {}));
  const stream = await consumer.consume({ topics: ["t"], mode: "committed", fallbackMode: "earliest" });
  const [values, offsets, errors]: [string[], number[], unknown[]] = [[], [], []];
  stream.on("error", (error) => errors.push(error));
  stream.on("data", ({ value, offset }) => {
    values.push(value);
    offsets.push(Number(offset));
  });
  return { consumer, values, offsets, errors, partitionCount: () => consumer.assignments?.[0]?.partitions.length };
}

test("two members share a topic, commit, and take over from each other", async () => {
  const { cluster, client } = await threeBrokers();
  const [admin, producer] = [adminOf(cluster), producerOf(cluster)];
  await admin.createTopics({ topics: ["t"], partitions: 4, replicas: 3 });
  const first = await memberOf(cluster);
  const second = await memberOf(cluster);
  await waitUntil("they share", () => first.partitionCount() === 2 && second.partitionCount() === 2);

  await producer.send({ messages: keyed(0, 100) });
  await waitUntil("all is committed", async () => {
    const [group] = await admin.listConsumerGroupOffsets({ groups: ["g"] });
    return group?.topics[0]?.partitions.reduce((sum, { committedOffset }) => sum + committedOffset, 0n) === 100n;
  });
  expect([first.values.length, second.values.length]).not.toContain(0);
  expect((await admin.describeGroups({ groups: ["g"] })).get("g")?.members.size).toBe(2);

  await first.consumer.close(true);
  await producer.send({ messages: keyed(100, 200) });
  await waitUntil("the second has read the rest", () => new Set([...first.values, ...second.values]).size === 200);
  expect(sorted(await readAll(client, "t"))).toEqual(numbered(0, 200));
  expect([...first.errors, ...second.errors]).toEqual([]);

  await second.consumer.close(true);
  expect([...(await admin.listGroups()).keys()]).toEqual(["g"]);
  await admin.deleteGroups({ groups: ["g"] });
  expect((await admin.listGroups()).size).toBe(0);
});

test("it and the gRPC client read what the other writes, with every compression that it has on this Node", async () => {
  const { cluster, client } = await threeBrokers();
  await client.admin.createTopic("t");
  const names = (["none", "gzip", "snappy", "lz4", "zstd"] as const).filter(
    (name) => compressionsAlgorithms[name].available,
  );
  expect(names.length).toBeGreaterThanOrEqual(4);
  const expected: string[] = [];
  for (const compression of names) {
    const value = compression.repeat(20_000);
    await producerOf(cluster, { compression }).send({ messages: [{ topic: "t", value }] });
    await client.producer({ compression }).send("t", { value });
    expected.push(value, value);
  }

  expect(await readAll(client, "t")).toEqual(expected);
  const member = await memberOf(cluster, { maxWaitTime: 100 });
  await waitUntil("it has read all", () => member.values.length >= expected.length);
  expect(member.values).toEqual(expected);
});

test("it administers topics", async () => {
  const { cluster, client } = await threeBrokers();
  const admin = adminOf(cluster);
  const configs = [{ name: "retention.ms", value: "86400000" }];
  expect(await admin.createTopics({ topics: ["t"], partitions: 2, replicas: 3, configs })).toMatchObject([
    { name: "t", partitions: 2, replicas: 3 },
  ]);
  await admin.createPartitions({ topics: [{ name: "t", count: 3, assignments: null }] });
  const changes = [{ name: "segment.ms", configOperation: 0 as const, value: "3600000" }];
  await admin.incrementalAlterConfigs({ resources: [{ resourceType: 2, resourceName: "t", configs: changes }] });
  await waitUntil("gRPC sees the changes", async () => {
    const { partitions, settings } = await client.admin.describeTopic("t");
    return partitions.length === 3 && settings["retention.ms"] === "86400000" && settings["segment.ms"] === "3600000";
  });
  await admin.deleteTopics({ topics: ["t"] });
  await waitUntil("it is gone", async () => (await client.admin.listTopics()).length === 0);
});

// This client retries a request only at the broker that it first chose. Once that is gone, the application must try again.
test("after the leader's crash, a send that is repeated and a member that is replaced go on where they were", async () => {
  const { cluster, client } = await threeBrokers();
  await client.admin.createTopic("t");
  const producer = producerOf(cluster);
  const admin = adminOf(cluster);
  // A member that could not leave is waited for as long as its session lasts, a minute by default.
  const before = await memberOf(cluster, { sessionTimeout: 10_000 });
  await producer.send({ messages: keyed(0, 10) });
  await waitUntil("it has committed", async () => {
    const [group] = await admin.listConsumerGroupOffsets({ groups: ["g"] });
    return group?.topics[0]?.partitions[0]?.committedOffset === 10n;
  });

  await cluster.crash(await leaderOf(client, "t"));
  await waitUntil("a send succeeds", () => producer.send({ messages: keyed(10, 20) }));
  await waitUntil("the stream has failed", () => before.errors.length > 0);
  // It may also be unable to tell a dead coordinator that it leaves.
  await before.consumer.close(true).catch(() => {});
  const after = await memberOf(cluster, { maxWaitTime: 100 });
  await waitUntil("it has caught up", () => after.values.includes("19"));
  expect([...before.values, ...after.values]).toEqual(numbered(0, 20));
});

test("an idempotent producer waits for a crashed leader to return, and then writes once at its successor", async () => {
  const { cluster, client } = await threeBrokers();
  await client.admin.createTopic("t");
  const producer = producerOf(cluster, { idempotent: true });
  await producer.send({ messages: keyed(0, 10) });
  const leader = await leaderOf(client, "t");
  await cluster.crash(leader);
  const sent = producer.send({ messages: keyed(10, 20) });
  await waitUntil("another leads", async () => (await leaderOf(client, "t")) !== leader);
  await cluster.restart(leader);
  await sent;
  expect(await readAll(client, "t")).toEqual(numbered(0, 20));
});

test("a transactional producer is refused at once", async () => {
  const { cluster } = await threeBrokers({ size: 1 });
  const failure = await producerOf(cluster, { idempotent: true, transactionalId: "tx" })
    .beginTransaction()
    .catch((error) => error);
  expect(inspect(failure, { depth: 10 })).toContain("does not support transactions");
});

test("it reads a compacted topic across its gaps", async () => {
  const { cluster, client } = await threeBrokers({ settings: { compactionIntervalMs: 20 } });
  const kept = await fillCompacted(client, "t");
  const member = await memberOf(cluster, { maxWaitTime: 100 });
  await waitUntil("it has read to the end", () => member.offsets.includes(10));
  expect(member.offsets.map((offset, index) => ({ offset, value: member.values[index] }))).toEqual(kept);
});
