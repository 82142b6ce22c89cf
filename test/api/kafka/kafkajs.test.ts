import kafkajs from "kafkajs";
import { expect, onTestFinished, test, vi } from "vitest";
import { handlers } from "../../../src/api/kafka/handlers.js";
import { apiVersions } from "../../../src/api/kafka/messages/cluster.js";
import { defined } from "../../../src/platform/assert.js";
import { waitUntil } from "../../support/process-cluster.js";
import { fillCompacted, KafkaJs, leaderOf, numbered, readAll, sorted, threeBrokers } from "./real-clients.js";

const { CompressionTypes, ConfigResourceTypes } = kafkajs;
const keyed = (from: number, to: number) => numbered(from, to).map((value) => ({ key: value, value }));
/** For tests that are not about the defaults, under which a stop or a rebalance waits out a poll of five seconds. */
const brisk = { maxWaitTimeInMs: 100, heartbeatInterval: 200 };

test("two members share a topic, commit, and take over from each other", async () => {
  const { cluster } = await threeBrokers();
  const kafka = new KafkaJs(cluster);
  const [admin, producer] = [await kafka.admin(), await kafka.producer()];
  await admin.createTopics({ topics: [{ topic: "orders", numPartitions: 4, replicationFactor: 3 }] });
  const [first, second] = await Promise.all([kafka.member("g", "orders"), kafka.member("g", "orders")]);
  await waitUntil("they share", () => first.partitions.length === 2 && second.partitions.length === 2);
  const committed = async () => (await admin.fetchOffsets({ groupId: "g", topics: ["orders"] }))[0]?.partitions ?? [];

  await producer.send({ topic: "orders", messages: keyed(0, 100) });
  await waitUntil(
    "all is committed",
    async () => (await committed()).reduce((sum, { offset }) => sum + +offset, 0) === 100,
  );
  expect([first.values.length, second.values.length]).not.toContain(0);
  expect((await admin.describeGroups(["g"])).groups).toMatchObject([{ state: "Stable", members: [{}, {}] }]);

  await first.consumer.disconnect();
  await producer.send({ topic: "orders", messages: keyed(100, 200), compression: CompressionTypes.GZIP });
  await waitUntil("the second has read the rest", () => first.values.length + second.values.length >= 200);
  expect(sorted([...first.values, ...second.values])).toEqual(numbered(0, 200));

  await second.consumer.disconnect();
  // This commits the offset -2, and never returns if that is refused.
  await admin.resetOffsets({ groupId: "g", topic: "orders", earliest: true });
  expect((await committed()).map(({ offset }) => offset)).toEqual(["-2", "-2", "-2", "-2"]);
  expect((await admin.listGroups()).groups).toEqual([{ groupId: "g", protocolType: "consumer" }]);
  await admin.deleteGroups(["g"]);
  expect((await admin.listGroups()).groups).toEqual([]);
});

test("it administers topics", async () => {
  const { cluster, client } = await threeBrokers();
  const kafka = new KafkaJs(cluster);
  const [admin, producer] = [await kafka.admin(), await kafka.producer()];
  const resource = { type: ConfigResourceTypes.TOPIC, name: "t" };
  const configEntries = [{ name: "retention.ms", value: "-1" }];
  expect(await admin.createTopics({ topics: [{ topic: "t", configEntries }] })).toBe(true);
  expect(await admin.createTopics({ topics: [{ topic: "t" }] })).toBe(false);
  expect((await admin.describeCluster()).brokers.map(({ host, port }) => `${host}:${port}`)).toEqual(
    cluster.kafkaBootstrap,
  );

  await producer.send({ topic: "t", messages: [10, 20, 30].map((time) => ({ value: "a", timestamp: `${time}` })) });
  expect(await admin.fetchTopicOffsetsByTimestamp("t", 15)).toEqual([{ partition: 0, offset: "1" }]);
  await admin.deleteTopicRecords({ topic: "t", partitions: [{ partition: 0, offset: "3" }] });
  expect(await admin.fetchTopicOffsets("t")).toMatchObject([{ low: "3", high: "3" }]);

  const changed = [{ name: "retention.ms", value: "86400000" }];
  await admin.alterConfigs({ validateOnly: false, resources: [{ ...resource, configEntries: changed }] });
  const described = await admin.describeConfigs({
    includeSynonyms: false,
    resources: [{ ...resource, configNames: ["retention.ms"] }],
  });
  expect(described.resources[0]?.configEntries).toMatchObject([{ configValue: "86400000" }]);
  await admin.createPartitions({ topicPartitions: [{ topic: "t", count: 3 }] });
  await waitUntil(
    "it has three partitions",
    async () => (await client.admin.describeTopic("t")).partitions.length === 3,
  );
  await admin.deleteTopics({ topics: ["t"] });
  await waitUntil("it is gone", async () => !(await admin.listTopics()).includes("t"));
});

test("an idempotent producer and a group go on through the crash of each broker in turn", async () => {
  const { cluster, client } = await threeBrokers();
  const kafka = new KafkaJs(cluster);
  const producer = await kafka.producer({ idempotent: true });
  await producer.send({ topic: "t", messages: keyed(0, 1) });
  const member = await kafka.member("g", "t", brisk);
  let sent = 1;
  const send = async (count: number): Promise<void> => {
    for (const last = sent + count; sent < last; sent++)
      await producer.send({ topic: "t", messages: keyed(sent, sent + 1) });
  };

  const first = await leaderOf(client, "t");
  for (const id of [first, (first % 3) + 1, ((first + 1) % 3) + 1]) {
    await Promise.all([send(20), cluster.crash(id)]);
    await waitUntil("the member has caught up", () => member.values.includes(`${sent - 1}`));
    await cluster.restart(id);
    await waitUntil("all are in sync", async () => {
      const topics = await Promise.all(["t", "__consumer_offsets"].map((name) => client.admin.describeTopic(name)));
      return topics.every(({ partitions }) => partitions.every(({ isr }) => isr.length === 3));
    });
  }
  expect(await readAll(client, "t")).toEqual(numbered(0, sent));
  expect([...new Set(member.values)]).toEqual(numbered(0, sent));
});

test("a transactional producer is refused at once", async () => {
  const { cluster } = await threeBrokers({ size: 1 });
  const producer = await new KafkaJs(cluster).producer({ transactionalId: "tx" });
  await expect(producer.transaction()).rejects.toMatchObject({
    name: "KafkaJSGroupCoordinatorNotFound",
    retriable: false,
  });
});

test("it reads a compacted topic across its gaps", async () => {
  const { cluster, client } = await threeBrokers({ settings: { compactionIntervalMs: 20 } });
  const kept = await fillCompacted(client, "t");
  const member = await new KafkaJs(cluster).member("g", "t", brisk);
  await waitUntil("it has read to the end", () => member.offsets.includes(10));
  expect(member.offsets.map((offset, index) => ({ offset, value: member.values[index] }))).toEqual(kept);
});

test("what gRPC writes it reads, and the reverse, with keys, headers, times and nulls, in the same partitions", async () => {
  const { cluster, client } = await threeBrokers();
  const kafka = new KafkaJs(cluster);
  await client.admin.createTopic("t", { partitions: 5 });
  const keys = ["größe", "a", "b", "c", "d"];
  const messages = keys.map((key) => ({ key, value: null, headers: { h: "1" }, timestamp: "1234" }));
  await (await kafka.producer()).send({ topic: "t", messages, compression: CompressionTypes.GZIP });
  const partitions = new Map<string, number>();
  for await (const record of client.consume("t", { from: "earliest" })) {
    expect(record).toMatchObject({ value: null, timestamp: 1234, headers: [{ key: "h", value: Buffer.from("1") }] });
    partitions.set(`${record.key}`, record.partition);
  }

  const deliveries = await client.producer({ compression: "gzip" }).sendMany(
    "t",
    keys.map((key) => ({ key, value: key })),
  );
  expect(deliveries.map(({ partition }) => partition)).toEqual(keys.map((key) => partitions.get(key)));
  const member = await kafka.member("g", "t", brisk);
  await waitUntil("it has read both", () => member.values.length === 10);
  expect(member.values.toSorted()).toEqual([...keys, ...keys.map(() => "null")].sort());
});

test("it works with every version that it has of the data and group APIs", async () => {
  const { cluster, client } = await threeBrokers({ size: 1 });
  const kafka = new KafkaJs(cluster);
  const serve = vi.spyOn(
    defined(
      handlers.find(({ api }) => api === apiVersions),
      "ApiVersions",
    ),
    "serve",
  );
  onTestFinished(() => serve.mockRestore());
  // A client takes the highest version that both sides have, so each round offers one more.
  for (let step = 0; step <= 7; step++) {
    const apiKeys = handlers.map(({ api: { key, versions } }) => {
      const minVersion = key === 0 ? 3 : versions[0];
      return { apiKey: key, minVersion, maxVersion: Math.min(minVersion + step, versions[1]) };
    });
    serve.mockResolvedValue({ apiKeys });
    const name = `step-${step}`;
    // kafkajs asks the controller for a producer id, and version 0 of Metadata names none.
    const [admin, producer] = [await kafka.admin(), await kafka.producer({ idempotent: step > 0 })];
    await client.admin.createTopic(name);
    await producer.send({ topic: name, messages: keyed(0, 3) });
    const member = await kafka.member(name, name, brisk);
    await waitUntil("it has read", () => member.values.length === 3);
    expect((await admin.describeGroups([name])).groups).toMatchObject([{ state: "Stable", protocolType: "consumer" }]);
    await member.consumer.disconnect();

    expect(member.values).toEqual(numbered(0, 3));
    expect(await admin.fetchOffsets({ groupId: name, topics: [name] })).toMatchObject([
      { partitions: [{ offset: "3" }] },
    ]);
    expect((await admin.listGroups()).groups).toEqual([{ groupId: name, protocolType: "consumer" }]);
    await admin.deleteGroups([name]);
  }
});

test.each(["kafkajs", "gRPC"])("it shares a group with the TypeScript client, when %s leads", async (leader) => {
  const { cluster, client } = await threeBrokers();
  await client.admin.createTopic("t", { partitions: 4 });
  const kafka = new KafkaJs(cluster);
  const ours = client.consume("t", { group: "g", follow: true });
  onTestFinished(() => ours.close());
  const read: string[] = [];
  const follow = async (): Promise<void> => {
    for await (const { value } of ours) read.push(`${value}`);
  };
  if (leader === "gRPC") await ours.start();
  const early = leader === "gRPC" ? follow() : undefined;
  const theirs = await kafka.member("g", "t", brisk);
  const following = early ?? follow();
  await waitUntil("they share", () => theirs.partitions.length === 2 && ours.assignment().length === 2);
  expect([...theirs.partitions, ...ours.assignment().map(({ partition }) => partition)].sort()).toEqual([0, 1, 2, 3]);

  await client.producer().sendMany("t", keyed(0, 100));
  await waitUntil("all is read", () => read.length + theirs.values.length >= 100);
  expect([read.length, theirs.values.length]).not.toContain(0);
  ours.stop();
  await following;
  await client.producer().sendMany("t", keyed(100, 200));
  await waitUntil("kafkajs has taken over", () => read.length + theirs.values.length >= 200);
  expect(sorted([...read, ...theirs.values])).toEqual(numbered(0, 200));
});
