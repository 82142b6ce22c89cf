import { Consumer } from "@platformatic/kafka";
import { expect, onTestFinished, test } from "vitest";
import { defined } from "../../../src/platform/assert.js";
import { waitUntil } from "../../support/process-cluster.js";
import { leaderOf, numbered, threeBrokers } from "./real-clients.js";

test("an offset that was committed with an epoch that has no records is no truncation", async () => {
  const { cluster, client } = await threeBrokers();
  await client.admin.createTopic("t");
  const records = numbered(0, 5).map((value) => ({ value }));
  await client.producer().sendMany("t", records);
  const leader = ((await leaderOf(client, "t")) % 3) + 1;
  await client.admin.electLeader("t", 0, { leader });
  await waitUntil("it leads", async () => (await client.offset("t", 0, "latest")) === 5);

  // It commits the partition's current epoch, and not the record's.
  const consumer = new Consumer({ clientId: "test", groupId: "g", bootstrapBrokers: cluster.kafkaBootstrap });
  onTestFinished(() => consumer.close(true).catch(() => {}));
  const options = { topics: ["t"], mode: "earliest", autocommit: false, maxWaitTime: 100 } as const;
  const messages: { commit(): unknown }[] = [];
  (await consumer.consume({ ...options, topics: ["t"] })).on("data", (message) => messages.push(message));
  await waitUntil("it has read all", () => messages.length === 5);
  await defined(messages[2], "the third").commit();
  await consumer.close(true);

  const values: string[] = [];
  for await (const { value } of client.consume("t", { group: "g", outOfRange: "fail" })) values.push(`${value}`);
  expect(values).toEqual(["3", "4"]);
});
