import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { afterAll, beforeAll, expect, test } from "vitest";
import { type Client, type Consumer, type ConsumerRecord, connect, TidemarkError } from "../../src/client/index.js";
import { compressions } from "../../src/records/compression.js";
import { type Cluster, startCluster } from "../../src/server/testing.js";
import { numbered } from "./scripted-cluster.js";

let cluster: Cluster;
let client: Client;

beforeAll(async () => {
  cluster = await startCluster({ size: 3 });
  client = await connect({ bootstrap: cluster.bootstrap });
});

afterAll(async () => {
  await client?.close();
  await cluster?.stop();
});

async function take(consumer: Consumer, count = Number.POSITIVE_INFINITY): Promise<ConsumerRecord[]> {
  const records: ConsumerRecord[] = [];
  for await (const record of consumer) if (records.push(record) === count) break;
  return records;
}

const valuesOf = (records: ConsumerRecord[]): string[] => records.map((record) => String(record.value));

test("connecting to a port where nothing listens fails with the address", async () => {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const bootstrap = `127.0.0.1:${(server.address() as AddressInfo).port}`;
  await once(server.close(), "close");

  const error = await connect({ bootstrap }).catch((thrown: unknown) => thrown);

  expect(error).toBeInstanceOf(TidemarkError);
  expect(error).toHaveProperty("message", expect.stringContaining(`UNAVAILABLE: No broker answers at ${bootstrap}`));
});

test("a topic is created, altered, described, verified and deleted", async () => {
  const { admin } = client;
  const { id } = await admin.createTopic("life", { partitions: 2, settings: { "retention.ms": "1h" } });
  await expect(admin.createTopic("life")).rejects.toHaveProperty("code", "TOPIC_EXISTS");
  await admin.alterTopic("life", { set: { "max.message.bytes": 2000 } });
  const producer = client.producer();
  await producer.send("life", { value: "a", partition: 1 });
  await expect(producer.send("life", { value: "x".repeat(2000) })).rejects.toHaveProperty("code", "BATCH_TOO_LARGE");

  expect(await admin.describeTopic("life")).toMatchObject({
    id,
    settings: { "retention.ms": "3600000", "max.message.bytes": "2000" },
    partitions: [0, 1].map((partition) => ({ partition, logStartOffset: 0, highWaterMark: partition })),
  });
  expect(await admin.verifyPartition("life", 1)).toHaveProperty("identical", true);
  expect((await admin.describeCluster()).brokers).toHaveLength(3);

  await admin.deleteTopic("life");
  expect(await admin.listTopics()).not.toContainEqual(expect.objectContaining({ name: "life" }));
  await expect(producer.send("life", { value: "b" })).rejects.toHaveProperty("code", "TOPIC_NOT_FOUND");
});

test("records come back as they were sent, with every compression", async () => {
  await client.admin.createTopic("codecs");
  const value = Buffer.alloc(5000, "tide");
  for (const [index, compression] of compressions.entries()) {
    const record = {
      key: compression,
      value,
      headers: { empty: "", none: null },
      timestamp: Date.now() + index * 1000,
    };
    await client.producer({ compression }).send("codecs", record);
  }

  const records = await take(client.consume("codecs"));

  const headers = [
    { key: "empty", value: Buffer.alloc(0) },
    { key: "none", value: null },
  ];
  expect(records).toMatchObject(
    compressions.map((name, offset) => ({ offset, key: Buffer.from(name), value, headers })),
  );
  expect(await client.offset("codecs", 0, new Date(records[3]?.timestamp ?? 0))).toBe(3);
});

test.each([1, 0] as const)("records sent with acks=%i reach a follower in order", async (acks) => {
  const topic = `acks-${acks}`;
  await client.admin.createTopic(topic);
  const consumer = client.consume(topic, { from: "latest", follow: true });
  await consumer.start();

  await client.producer({ acks, batchBytes: 200 }).sendMany(
    topic,
    numbered(200).map((value) => ({ value })),
  );

  expect(valuesOf(await take(consumer, 200))).toEqual(numbered(200));
});

test("a follower hears that its topic was replaced", async () => {
  await client.admin.createTopic("twice");
  const other = await connect({ bootstrap: cluster.bootstrap });
  const consumer = other.consume("twice", { follow: true });
  await consumer.start();

  await client.admin.deleteTopic("twice");
  await client.admin.createTopic("twice");
  await client.producer().send("twice", { value: "new" });

  await expect(take(consumer)).rejects.toThrow(/^TOPIC_(RECREATED|NOT_FOUND)/);
  expect(valuesOf(await take(other.consume("twice")))).toEqual(["new"]);
  await other.close();
});

test.each(["crash", "isolate", "restart"] as const)("a stream survives the leader's %s", async (fault) => {
  const { partitions } = await client.admin.createTopic(fault);
  const leader = partitions[0]?.leader ?? 0;
  const values = numbered(3000);
  const followed = take(client.consume(fault, { follow: true }), values.length);
  const producer = client.producer({ batchBytes: 500, bufferBytes: 20_000 });

  const sends = [];
  let faulted: Promise<void> | undefined;
  for (const value of values) {
    await producer.ready();
    sends.push(producer.send(fault, { value }));
    if (value === "1000") faulted = cluster[fault](leader);
  }

  expect((await Promise.all(sends)).map(({ offset }) => String(offset))).toEqual(values);
  expect(valuesOf(await followed)).toEqual(values);
  await faulted;
  if (fault === "crash") await cluster.restart(leader);
  if (fault === "isolate") await cluster.heal();
  expect(valuesOf(await take(client.consume(fault)))).toEqual(values);
});
