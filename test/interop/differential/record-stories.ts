import type { RequestInput } from "../../../src/api/kafka/codec/api.js";
import { apiVersions, metadata } from "../../../src/api/kafka/messages/cluster.js";
import * as apis from "../../../src/api/kafka/messages/records.js";
import { crc32c } from "../../../src/records/checksum.js";
import { attributeBits, fieldAt } from "../../../src/records/layout.js";
import { baseTimeMs, batchOf, type Side, type Story, story, type Topic, unknownId } from "./side.js";

/** A batch of two records that is altered and then given a fitting checksum. */
function forged(alter: (batch: Buffer) => unknown): Buffer {
  const batch = batchOf(["a", "b"]);
  alter(batch);
  batch.writeUInt32BE(crc32c(batch.subarray(fieldAt.attributes)), fieldAt.crc);
  return batch;
}

/** Offsets 0 to 4, in two batches. The newest timestamp is at offset 2. */
async function filledTopic(side: Side): Promise<Topic> {
  const topic = await side.topic("filled");
  await side.write(topic, batchOf(["a", "b", "c"]));
  await side.write(topic, batchOf(["d", "e"], { fromMs: baseTimeMs + 500 }));
  return topic;
}

const versions = story(apiVersions, async (side, _, version) => {
  const { apiKeys, ...rest } = await side.call(apiVersions, version, {
    clientSoftwareName: "test",
    clientSoftwareVersion: "1.0",
  });
  // The lists differ by design, and have a test of their own.
  side.note("plain", { ...rest, listsItself: apiKeys.some(({ apiKey }) => apiKey === apiVersions.key) });
  if (version < 3) return;
  const { errorCode } = await side.call(apiVersions, version, {
    clientSoftwareName: "not a name!",
    clientSoftwareVersion: "1",
  });
  side.note("bad software name", { errorCode });
});

const describeTopics = story(metadata, async (side, ask, version) => {
  const { name, id } = await side.topic("known");
  const byName = (label: string, ...names: string[]) => ask(label, { topics: names.map((name) => ({ name })) });

  await byName("known and unknown", name, side.name("unknown"));
  await byName("repeated", name, name);
  await byName("bad names", "", "a/b", "..");
  if (version >= 1) await byName("none");
  if (version >= 4)
    await ask("bad name, not to be created", { topics: [{ name: "a/b" }], allowAutoTopicCreation: false });
  const all = await side.call(metadata, version, { topics: version === 0 ? [] : null });
  side.note("all", { topics: all.topics.filter((topic) => topic.name === name) });
  if (version >= 8) {
    await ask("with operations", {
      topics: [{ name }],
      includeClusterAuthorizedOperations: true,
      includeTopicAuthorizedOperations: true,
    });
  }
  if (version < 12) return;
  await ask("by id", { topics: [{ name: null, topicId: id }] });
  await ask("unknown id", { topics: [{ name: null, topicId: unknownId }] });
});

const produce = story(apis.produce, async (side, ask, version) => {
  const topic = await side.topic("written", { "max.message.bytes": "2000" });
  const request = (records: Buffer[], { name = topic.name, partition = 0, acks = -1 } = {}) => ({
    acks,
    timeoutMs: 30_000,
    topics: [{ name, partitions: [{ partition, records }] }],
  });
  const write = (label: string, batch: Buffer, where = {}) => ask(label, request([batch], where));

  if (version < 3) {
    const answer = await side.call(apis.produce, version, request([batchOf(["a"])])).catch(() => undefined);
    return side.note("too old", { errorCode: answer?.topics[0]?.partitions[0]?.errorCode ?? "hangs up" });
  }
  await write("acks=all", batchOf(["a", "b"]));
  await write("acks=1", batchOf(["c"]), { acks: 1 });
  await write("acks=2", batchOf(["x"]), { acks: 2 });
  for (const compression of ["gzip", "snappy", "lz4"] as const)
    await write(compression, batchOf(["z".repeat(500)], { compression }));
  await write("unknown topic", batchOf(["x"]), { name: side.name("unknown") });
  await write("unknown partition", batchOf(["x"]), { partition: 1 });
  await write("bad name", batchOf(["x"]), { name: "a/b" });
  await write("internal topic", batchOf(["x"]), { name: "__consumer_offsets" });
  await write("no key for a compacted topic", batchOf(["x"]), {
    name: (await side.topic("keyed", { "cleanup.policy": "compact" })).name,
  });
  await ask("no topics", { acks: -1, timeoutMs: 1000, topics: [] });

  // Each on a topic of its own, so that a broker that takes one does not shift the offsets of the rest.
  // Null records are left out: Kafka neither answers them nor hangs up.
  const flipped = batchOf(["a"]);
  flipped.writeUInt8(0x7f, flipped.length - 2);
  const oddBatches: Record<string, Buffer[]> = {
    zstd: [batchOf(["z".repeat(500)], { compression: "zstd" })],
    "too large": [batchOf(["x".repeat(3000)])],
    "flipped bit": [flipped],
    "cut short": [batchOf(["a"]).subarray(0, -1)],
    "two batches": [batchOf(["a"]), batchOf(["b"])],
    "no bytes": [],
    "count too high": [forged((batch) => batch.writeInt32BE(3, fieldAt.recordCount))],
    "no records": [forged((batch) => batch.writeInt32BE(0, fieldAt.recordCount))],
    "wrong last offset": [forged((batch) => batch.writeInt32BE(5, fieldAt.lastOffsetDelta))],
    "base offset 7": [forged((batch) => batch.writeInt32BE(7, fieldAt.baseOffset + 4))],
    "magic 1": [forged((batch) => batch.writeInt8(1, fieldAt.magic))],
    "unknown codec": [forged((batch) => batch.writeInt16BE(7, fieldAt.attributes))],
    "control batch": [forged((batch) => batch.writeInt16BE(attributeBits.control, fieldAt.attributes))],
    "no greatest timestamp": [forged((batch) => batch.writeBigInt64BE(-1n, fieldAt.maxTimestamp))],
    "stamped next year": [batchOf(["a"], { fromMs: baseTimeMs + 365 * 86_400_000 })],
  };
  const tried = [3, 6, 7, apis.produce.versions[1]].includes(version) ? oddBatches : {};
  for (const [label, records] of Object.entries(tried)) {
    const { name } = await side.topic(label, { "max.message.bytes": "2000" });
    await ask(label, request(records, { name }));
  }

  const silent = await side.connect();
  silent.send(apis.produce, version, request([batchOf(["d"])], { acks: 0 }));
  side.note("after acks=0", await silent.call(apis.produce, version, request([batchOf(["e"])])));
  silent.send(apis.produce, version, request([batchOf(["x"])], { acks: 0, partition: 1 }));
  side.note("acks=0 that fails", {
    answer: await silent.call(apiVersions, 0, {}).then(
      () => "goes on",
      () => "hangs up",
    ),
  });
});

const produceOnce = story(apis.produce, async (side, ask, version) => {
  if (version < 3) return;
  const { name } = await side.topic("once");
  const newId = async () => (await side.call(apis.initProducerId, 4, {})).producerId;
  const ownId = await newId();
  const write = (label: string, producerEpoch: number, baseSequence: number, producerId = ownId) => {
    const records = [batchOf(["a", "b"], { producer: { producerId, producerEpoch, baseSequence } })];
    return ask(label, { acks: -1, timeoutMs: 30_000, topics: [{ name, partitions: [{ partition: 0, records }] }] });
  };

  for (let n = 0; n < 7; n++) await write(`batch ${n}`, 0, 2 * n);
  await write("the last again", 0, 12);
  await write("the fifth last again", 0, 4);
  await write("the sixth last again", 0, 2);
  await write("a gap", 0, 16);
  await write("an overlap", 0, 13);
  await write("a new epoch that does not start at 0", 1, 14);
  await write("a new epoch", 1, 0);
  await write("the old epoch", 0, 14);
  await write("a negative sequence", 1, -1);
  await write("a new producer that does not start at 0", 0, 5, await newId());
});

const initProducerId = story(apis.initProducerId, async (_, ask, version) => {
  const first = await ask("plain", {});
  await ask("empty transactional id", { transactionalId: "", transactionTimeoutMs: 1000 });
  await ask("transactional", { transactionalId: "ledger", transactionTimeoutMs: 1000 });
  if (version < 3) return;
  await ask("again, after a failure", { producerId: first?.producerId, producerEpoch: 0 });
  await ask("an id without an epoch", { producerId: first?.producerId });
});

const fetch = story(apis.fetch, async (side, ask, version) => {
  type Request = RequestInput<typeof apis.fetch>;
  type Position = Partial<Request["topics"][number]["partitions"][number]>;
  const filled = await filledTopic(side);
  const at = ({ name, id }: Topic, position: Position = {}) => ({
    name,
    topicId: id,
    partitions: [{ partition: 0, fetchOffset: 0, maxBytes: 10_000, ...position }],
  });
  const read = (label: string, position: Position, rest: Partial<Request> = {}) =>
    ask(label, { maxWaitMs: 0, minBytes: 0, maxBytes: 10_000, topics: [at(filled, position)], ...rest });

  for (const fetchOffset of [0, 1, 3, 5, 6, -1]) await read(`offset ${fetchOffset}`, { fetchOffset });
  await read("read committed", {}, { isolationLevel: 1 });
  await read("a wait that ends empty", { fetchOffset: 5 }, { maxWaitMs: 20, minBytes: 1 });
  await read("a wait for more than there is", {}, { maxWaitMs: 20, minBytes: 5000 });
  await read("a partition's limit below one batch", { maxBytes: 1 });
  await read("a limit below one batch", {}, { maxBytes: 1 });
  await read("a limit of 0", { maxBytes: 0 });
  await read("a limit inside the second batch", { maxBytes: 100 });
  await read("unknown partition", { partition: 1 });
  await read("unknown topic", {}, { topics: [at({ name: side.name("unknown"), id: unknownId })] });
  await read("no topics", {}, { topics: [] });
  const packed = await side.topic("packed");
  await side.write(packed, batchOf(["z".repeat(500)], { compression: "zstd" }));
  await read("zstd", {}, { topics: [at(packed)] });

  const waiting = (await side.connect()).call(apis.fetch, version, {
    maxWaitMs: 30_000,
    minBytes: 1,
    maxBytes: 10_000,
    topics: [at(packed, { fetchOffset: 1 })],
  });
  await side.write(packed, batchOf(["late"]));
  side.note("a wait that a write ends", await waiting);

  if (version < 7) return;
  await read("an unknown session", {}, { sessionId: 12_345, sessionEpoch: 1 });
  const opened = await side.call(apis.fetch, version, {
    maxWaitMs: 0,
    minBytes: 0,
    maxBytes: 10_000,
    sessionEpoch: 0,
    topics: [at(filled)],
  });
  side.note("a new session", { ...opened, sessionId: opened.sessionId === 0 ? "none" : "given" });
  if (version < 9) return;
  for (const currentLeaderEpoch of [0, 1]) await read(`in epoch ${currentLeaderEpoch}`, { currentLeaderEpoch });
  if (version < 12) return;
  await read("the same history", { fetchOffset: 3, lastFetchedEpoch: 0 });
  await read("a longer history", { fetchOffset: 9, lastFetchedEpoch: 0 });
  await read("a later history", { fetchOffset: 3, lastFetchedEpoch: 4 });
});

const listOffsets = story(apis.listOffsets, async (side, ask, version) => {
  const [filled, empty] = [await filledTopic(side), await side.topic("empty")];
  const find = (label: string, name: string, timestamp: number, rest = {}) =>
    ask(label, { topics: [{ name, partitions: [{ partition: 0, timestamp, ...rest }] }] });
  const times = {
    latest: -1,
    earliest: -2,
    newest: -3,
    "-4": -4,
    "-99": -99,
    "1970": 0,
    exact: baseTimeMs + 1000,
    between: baseTimeMs + 1001,
    future: baseTimeMs + 9000,
  };

  for (const [label, timestamp] of Object.entries(times)) {
    await find(`time ${label}`, filled.name, timestamp);
    await find(`time ${label}, empty`, empty.name, timestamp);
  }
  await find("unknown topic", side.name("unknown"), -1);
  await find("unknown partition", filled.name, -1, { partition: 1 });
  await ask("read committed", {
    isolationLevel: 1,
    topics: [{ name: filled.name, partitions: [{ partition: 0, timestamp: -1 }] }],
  });
  await ask("repeated", {
    topics: [{ name: filled.name, partitions: [-1, -2].map((timestamp) => ({ partition: 0, timestamp })) }],
  });
  if (version >= 4) await find("in a later epoch", filled.name, -1, { currentLeaderEpoch: 1 });
});

const endOfEpoch = story(apis.offsetForLeaderEpoch, async (side, ask) => {
  const [filled, empty] = [await filledTopic(side), await side.topic("empty")];
  const find = (label: string, name: string, leaderEpoch: number, rest = {}) =>
    ask(label, { topics: [{ name, partitions: [{ partition: 0, leaderEpoch, ...rest }] }] });

  for (const epoch of [-1, 0, 1]) {
    await find(`epoch ${epoch}`, filled.name, epoch);
    await find(`epoch ${epoch}, empty`, empty.name, epoch);
  }
  await find("in a later epoch", filled.name, 0, { currentLeaderEpoch: 1 });
  await find("unknown partition", filled.name, 0, { partition: 1 });
  await find("unknown topic", side.name("unknown"), 0);
});

export const recordStories: readonly Story[] = [
  versions,
  describeTopics,
  produce,
  produceOnce,
  initProducerId,
  fetch,
  listOffsets,
  endOfEpoch,
];
