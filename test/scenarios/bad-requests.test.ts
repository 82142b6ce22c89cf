import { expect, test } from "vitest";
import type { BrokerApi, FetchPosition, ProduceRequest } from "../../src/platform/broker-api.js";
import type { ErrorCode } from "../../src/platform/errors.js";
import { partitionsDir } from "../sim/checker/replica-files.js";
import { ask, batchOf, commit, orders, trio } from "./steering.js";
import { stored } from "./watching.js";

type Call = (broker: BrokerApi) => Promise<unknown>;
type Refusal = [what: string, code: ErrorCode, call: Call];

function produce(fields: Partial<ProduceRequest>): Call {
  return (broker) => broker.produce({ ...orders, batch: batchOf("bad"), acks: "all", timeoutMs: 1000, ...fields });
}

function fetch(fields: Partial<FetchPosition>, maxWaitMs = 0): Call {
  const partitions = [{ ...orders, offset: 0, maxBytes: 1000, ...fields }];
  return async (broker) => {
    const [result] = await broker.fetch({ partitions, minBytes: 0, maxBytes: 1000, maxWaitMs });
    if (result?.error !== undefined) throw result.error;
  };
}

function withFlippedBit(batch: Buffer): Buffer {
  batch.writeUInt8(batch.readUInt8(batch.length - 2) ^ 1, batch.length - 2);
  return batch;
}

const badNames = ["", ".", "..", "../escape", "a/b", "a\\b", "nul\0", "line\nbreak", "__own", "é", "x".repeat(201)];
const badSettings: Record<string, string>[] = [
  { "retention.sm": "7d" },
  { "retention.ms": "soon" },
  { "segment.bytes": "1" },
  { durability: "maybe" },
  { "min.insync.replicas": "0" },
  { "min.insync.replicas": "4" },
  { "max.message.bytes": "1 GiB" },
];
const badPartitions = [-1, 1, 0.5, Number.NaN];
const election = { ...orders, unclean: false, dryRun: false };

const refusals: Record<string, Refusal[]> = {
  "topic names": [
    ...badNames.map((name): Refusal => [name, "INVALID_TOPIC_NAME", (broker) => broker.createTopic({ name })]),
    ["taken", "TOPIC_EXISTS", (broker) => broker.createTopic({ name: "orders" })],
    ["produce", "TOPIC_NOT_FOUND", produce({ topic: "../orders" })],
    ["fetch", "TOPIC_NOT_FOUND", fetch({ topic: "order" })],
    ["alter", "TOPIC_NOT_FOUND", (broker) => broker.alterTopic({ name: "order", set: { "retention.ms": "1d" } })],
    ["delete", "TOPIC_NOT_FOUND", (broker) => broker.deleteTopic({ name: "order" })],
    ["another id", "TOPIC_RECREATED", produce({ topicId: "0".repeat(32) })],
  ],
  settings: [
    ...badSettings.flatMap((settings): Refusal[] => [
      [`create ${JSON.stringify(settings)}`, "INVALID_SETTING", (b) => b.createTopic({ name: "new", settings })],
      [`alter ${JSON.stringify(settings)}`, "INVALID_SETTING", (b) => b.alterTopic({ name: "orders", set: settings })],
    ]),
    ["unset", "INVALID_SETTING", (broker) => broker.alterTopic({ name: "orders", unset: ["retention"] })],
    ["no replica", "INVALID_REQUEST", (broker) => broker.createTopic({ name: "new", replicas: 0 })],
    ["four replicas", "NOT_ENOUGH_BROKERS", (broker) => broker.createTopic({ name: "new", replicas: 4 })],
  ],
  partitions: [
    ...badPartitions.flatMap((partition): Refusal[] => [
      [`produce ${partition}`, "PARTITION_NOT_FOUND", produce({ partition })],
      [`fetch ${partition}`, "PARTITION_NOT_FOUND", fetch({ partition })],
      [`verify ${partition}`, "PARTITION_NOT_FOUND", (broker) => broker.verifyPartition({ ...orders, partition })],
      [`elect ${partition}`, "PARTITION_NOT_FOUND", (broker) => broker.electLeader({ ...election, partition })],
    ]),
    ...[0, -1, 1.5, 10_001].map(
      (partitions): Refusal => [`${partitions}`, "INVALID_REQUEST", (b) => b.createTopic({ name: "new", partitions })],
    ),
    ["no such leader", "ELECTION_REFUSED", (broker) => broker.electLeader({ ...election, leader: 9 })],
  ],
  "offsets and epochs": [
    ...[-1, 2, 0.5, 2 ** 53, Number.NaN].map(
      (offset): Refusal => [`${offset}`, "OFFSET_OUT_OF_RANGE", fetch({ offset })],
    ),
    ["size", "INVALID_REQUEST", fetch({ maxBytes: -1 })],
    ["wait", "INVALID_REQUEST", fetch({}, -1)],
    ["time", "INVALID_REQUEST", (broker) => broker.findOffset({ ...orders, at: { timestampMs: Number.NaN } })],
    ["old epoch", "STALE_EPOCH", produce({ leaderEpoch: 0 })],
    ["future epoch", "UNKNOWN_EPOCH", produce({ leaderEpoch: 9 })],
    ["future last epoch", "UNKNOWN_EPOCH", fetch({ offset: 1, lastEpoch: 9 })],
  ],
  batches: [
    ["flipped bit", "CORRUPT_BATCH", produce({ batch: withFlippedBit(batchOf("bad")) })],
    ["empty", "INVALID_BATCH", produce({ batch: Buffer.alloc(0) })],
    ["cut short", "INVALID_BATCH", produce({ batch: batchOf("bad").subarray(0, -1) })],
    ["two", "INVALID_BATCH", produce({ batch: Buffer.concat([batchOf("bad"), batchOf("bad")]) })],
    ["too large", "BATCH_TOO_LARGE", produce({ batch: batchOf("x".repeat(1024 * 1024)) })],
    ["unknown producer", "UNKNOWN_PRODUCER", produce({ batch: batchOf("bad", 5) })],
    ["timeout", "INVALID_REQUEST", produce({ timeoutMs: -1 })],
  ],
};

test.each(Object.entries(refusals))("bad %s get their own codes, and nothing is written", async (_, cases) => {
  const { cluster, follower: leader } = await trio();
  await cluster.elect(leader);
  await commit(cluster, "a");
  const metadata = (): unknown => ({ ...cluster.metadata, revision: undefined });
  const before = metadata();

  for (const [what, code, call] of cases) {
    await expect.soft(ask(cluster, leader, call), what).rejects.toMatchObject({ code });
  }

  await commit(cluster, "b");
  expect(metadata()).toEqual(before);
  for (const { nodeId, disk } of cluster.nodes) {
    expect(stored(cluster, nodeId)).toEqual(["a", "b"]);
    expect(disk.entries(partitionsDir).size).toBe(1);
  }
});

test("a follower refuses a write and a read, and names the leader", async () => {
  const { cluster, leader, follower } = await trio();
  const refusal = { code: "NOT_LEADER", details: { leader, leaderEpoch: cluster.partition.leaderEpoch } };

  await expect(ask(cluster, follower, produce({}))).rejects.toMatchObject(refusal);
  await expect(ask(cluster, follower, fetch({}))).rejects.toMatchObject(refusal);

  expect(cluster.log(follower)?.endOffset).toBe(0);
});
