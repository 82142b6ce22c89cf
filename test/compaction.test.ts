import { Consumer, MessagesStreamModes, stringDeserializers } from "@platformatic/kafka";
import { CompressionTypes, Kafka, logLevel } from "kafkajs";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { type Client, connect } from "../src/client/index.js";
import { type Cluster, startCluster } from "../src/server/testing.js";

// Real brokers, disks and Kafka clients. The log begins with a filler, has a batch whose last records are gone, and then
// the emptied batches of an idempotent producer.

const topic = "prices";
const survivors = ["3 kept=1", "14 a=last", "15 end=1"];
/** Less than any batch, so that each answer holds only one. */
const maxBytes = 1;
let cluster: Cluster;
let client: Client;

const kafkajs = (): Kafka => new Kafka({ brokers: cluster.kafkaBootstrap, logLevel: logLevel.NOTHING });

async function read(): Promise<string[]> {
  const records: string[] = [];
  for await (const { offset, key, value } of client.consume(topic)) records.push(`${offset} ${key}=${value}`);
  return records;
}

beforeAll(async () => {
  cluster = await startCluster({ size: 3, settings: { compactionIntervalMs: 20, failureTimeoutMs: "10s" } });
  client = await connect({ bootstrap: cluster.bootstrap });
  const settings = { "cleanup.policy": "compact", "max.compaction.lag.ms": 1, "delete.retention.ms": 0 };
  await client.admin.createTopic(topic, { partitions: 1, settings });

  const producer = kafkajs().producer();
  await producer.connect();
  for (const keys of [
    ["a", "a", "gone"],
    ["kept", "a", "a"],
  ]) {
    await producer.send({
      topic,
      compression: CompressionTypes.GZIP,
      messages: keys.map((key) => ({ key, value: "1" })),
    });
  }
  await producer.send({ topic, messages: [{ key: "gone", value: null }] });
  await producer.disconnect();
  const idempotent = client.producer();
  for (let count = 0; count < 7; count++) await idempotent.send(topic, { key: "a", value: "old" });
  await idempotent.send(topic, { key: "a", value: "last" });
  await idempotent.send(topic, { key: "end", value: "1" });
  await vi.waitFor(async () => expect(await read()).toEqual(survivors), { timeout: 60_000 });
}, 120_000);

afterAll(async () => {
  await client?.close();
  await cluster?.stop();
});

test("kafkajs reads across the gaps", async () => {
  const consumer = kafkajs().consumer({ groupId: "kafkajs", maxBytesPerPartition: maxBytes, maxWaitTimeInMs: 100 });
  const records: string[] = [];
  await consumer.subscribe({ topic, fromBeginning: true });
  await consumer.run({
    eachMessage: async ({ message: { offset, key, value } }) => void records.push(`${offset} ${key}=${value}`),
  });
  await expect
    .poll(() => records, { timeout: 30_000 })
    .toEqual(survivors)
    .finally(() => consumer.disconnect());
});

test.each([maxBytes, 1_000_000])("@platformatic/kafka reads across the gaps, %i bytes at a time", async (maxBytes) => {
  const options = { clientId: "reader", groupId: `platformatic-${maxBytes}`, bootstrapBrokers: cluster.kafkaBootstrap };
  const consumer = new Consumer({ ...options, deserializers: stringDeserializers, maxBytes, maxWaitTime: 100 });
  const records: string[] = [];
  try {
    for await (const { offset, key, value } of await consumer.consume({
      topics: [topic],
      mode: MessagesStreamModes.EARLIEST,
    })) {
      if (records.push(`${offset} ${key}=${value}`) === survivors.length) break;
    }
  } finally {
    await consumer.close(true);
  }
  expect(records).toEqual(survivors);
});

test("the replicas are identical after a crash", async () => {
  await cluster.crash(2);
  await cluster.restart(2);
  const identical = async (): Promise<boolean> => (await client.admin.verifyPartition(topic, 0)).identical;
  await expect.poll(identical, { timeout: 30_000 }).toBe(true);
  expect(await read()).toEqual(survivors);
});
