import { Kafka, logLevel } from "kafkajs";
import { expect, onTestFinished, test } from "vitest";
import { connect } from "../../../src/client/index.js";
import { partitionOfGroup } from "../../../src/groups/coordinator.js";
import { defined } from "../../../src/platform/assert.js";
import { waitUntil } from "../../support/process-cluster.js";
import { leaderOf, numbered, threeBrokers } from "./real-clients.js";

test("a deposed leader does not make kafkajs skip records", { timeout: 120_000 }, async () => {
  const { cluster, client: first } = await threeBrokers({ settings: { failureTimeoutMs: "2s" } });
  const records = (from: number, to: number) => numbered(from, to).map((value) => ({ value }));
  await first.admin.createTopic("t");
  await first.producer().sendMany("t", records(0, 10));
  await first.admin.resetGroup("any", { topic: "t", to: 0 });
  const old = await leaderOf(first, "t");
  const { partitions } = await first.admin.describeTopic("__consumer_offsets");
  const groupId = defined(
    numbered(0, 50).find((id) => partitions[partitionOfGroup(id, partitions.length)]?.leader !== old),
    "a group that another broker coordinates",
  );

  await cluster.isolate(old);
  const client = await connect({ bootstrap: cluster.bootstrap.split(",").filter((_, index) => index !== old - 1) });
  onTestFinished(() => client.close());
  await waitUntil("another leads", async () => (await leaderOf(client, "t").catch(() => old)) !== old);
  await client.producer().sendMany("t", records(10, 20));
  await client.admin.resetGroup(groupId, { topic: "t", to: 15 });

  const values: string[] = [];
  const member = async (brokers: string[]) => {
    const consumer = new Kafka({ brokers, logLevel: logLevel.NOTHING }).consumer({ groupId, maxWaitTimeInMs: 100 });
    onTestFinished(() => consumer.disconnect());
    let fetches = 0;
    consumer.on(consumer.events.FETCH_START, () => fetches++);
    await consumer.subscribe({ topic: "t" });
    await consumer.run({ eachMessage: async ({ message }) => void values.push(`${message.value}`) });
    await waitUntil("it has had an answer", () => fetches >= 3);
    return consumer;
  };
  // It names no epoch, so only the broker can tell that the log which lacks offset 15 is an old one.
  await (await member(cluster.kafkaBootstrap.slice(old - 1, old))).disconnect();
  await cluster.heal();

  await member(cluster.kafkaBootstrap);
  await client.producer().send("t", { value: "20" });
  await waitUntil("it has read to the end", () => values.includes("20"));
  expect(values).toEqual(numbered(15, 21));
});
