import { Consumer } from "@platformatic/kafka";
import { Kafka, logLevel } from "kafkajs";
import { describe, expect, onTestFinished, test } from "vitest";
import { groupStage, sharing, until } from "./stage.js";

const { cluster, topic } = groupStage({ size: 1 });

/** Joins the group with the client's default assignor, and gives the function that leaves it. */
type Join = (name: string, values: string[]) => Promise<() => Promise<void>>;

const kafkajs: Join = async (name, values) => {
  const kafka = new Kafka({ brokers: cluster().kafkaBootstrap, logLevel: logLevel.NOTHING });
  const consumer = kafka.consumer({ groupId: name, heartbeatInterval: 100, maxWaitTimeInMs: 100 });
  await consumer.subscribe({ topic: name, fromBeginning: true });
  await consumer.run({ eachMessage: async ({ message }) => void values.push(String(message.value)) });
  return () => consumer.disconnect();
};

const platformatic: Join = async (name, values) => {
  const options = { clientId: "other", groupId: name, heartbeatInterval: 100, maxWaitTime: 100 };
  const consumer = new Consumer({ ...options, bootstrapBrokers: cluster().kafkaBootstrap });
  const stream = await consumer.consume({ topics: [name], mode: "committed", fallbackMode: "earliest" });
  stream.on("data", ({ value }) => values.push(String(value)));
  return () => consumer.close(true);
};

describe.each([
  ["kafkajs", kafkajs, "RoundRobinAssigner"],
  ["@platformatic/kafka", platformatic, "roundrobin"],
])("a group with %s", (_, join, assignor) => {
  test.each(["ours", "theirs"])("shares the partitions and the offsets when the leader is %s", async (leader) => {
    const { name, reader, write, written, describe, committed } = await topic({ partitions: 4 });
    const theirs: string[] = [];
    const first = leader === "ours" ? reader() : undefined;
    await first?.consumer.start();
    const leave = await join(name, theirs);
    onTestFinished(leave);
    const ours = first ?? reader();
    await until(async () => String((await describe()).members.map(({ assignment }) => assignment.length)) === "2,2");
    // @platformatic/kafka hands out whatever answers a fetch from before the rebalance, so one round flushes that out.
    const round = (values: string[], offset: number): string[] =>
      values.filter((value) => value.endsWith(`:${offset}`));
    await write(1);
    await until(() => new Set([...ours.values, ...theirs]).size === 4 && theirs.length >= 2);
    await write(1);
    await until(async () => String(await committed()) === "2,2,2,2");

    expect(await describe()).toHaveProperty("assignor", assignor);
    expect([round(ours.values, 1).length, round(theirs, 1).length]).toEqual([2, 2]);
    await leave();
    await sharing([ours], [4]);
    await write(1);
    await until(() => round(ours.values, 2).length === 4);
    expect(round([...ours.values, ...theirs], 1).sort()).toEqual(round(written, 1));
  });
});
