import { once } from "node:events";
import { connect } from "node:net";
import { status } from "@grpc/grpc-js";
import { afterAll, beforeAll, beforeEach, expect, test } from "vitest";
import { parseAddress } from "../../../src/platform/address.js";
import { adminService, groupService, logService, maxRequestBytes } from "../../../src/proto/public-api.js";
import { stampProducer } from "../../../src/records/batch.js";
import { startCluster } from "../../../src/server/testing.js";
import { framed, MiB, rawCall, rawSession, StockClient, until } from "./harness.js";
import { batchOf } from "./scripted-broker.js";

const { Produce, ProduceStream, Fetch, Subscribe } = logService;

let cluster: Awaited<ReturnType<typeof startCluster>>;
let address: string;
let stock: StockClient;
let topic: string;
let topics = 0;

beforeAll(async () => {
  cluster = await startCluster({ size: 1 });
  address = cluster.bootstrap;
});

afterAll(() => cluster?.stop());

beforeEach(async () => {
  stock = new StockClient(address);
  topic = `topic-${topics++}`;
  await stock.call(adminService.CreateTopic, { name: topic });
  await until(async () => (await stock.call(Fetch, { partitions: [{ topic }] })).results[0].data);
});

/** The broker still takes a write, and the offset shows that nothing else was written. */
async function expectUnharmed(offset = 0): Promise<void> {
  expect(await stock.call(Produce, { topic, batch: batchOf(["good"]) })).toMatchObject({ baseOffset: offset });
}

function changed(change: (batch: Buffer) => void): Buffer {
  const batch = batchOf(["first", "second"]);
  change(batch);
  return batch;
}

test.each<[string, string, () => Buffer]>([
  ["a flipped bit", "CORRUPT_BATCH", () => changed((batch) => batch.writeUInt8(batch.readUInt8(70) ^ 1, 70))],
  ["half a header", "INVALID_BATCH", () => batchOf(["a"]).subarray(0, 30)],
  ["a second batch after it", "INVALID_BATCH", () => Buffer.concat([batchOf(["a"]), batchOf(["b"])])],
  [
    "malformed records under a good checksum",
    "INVALID_BATCH",
    () =>
      changed((batch) => stampProducer(batch.fill(0xff, 61), { producerId: -1, producerEpoch: -1, baseSequence: -1 })),
  ],
  ["more than max.message.bytes", "BATCH_TOO_LARGE", () => batchOf([Buffer.alloc(2 * MiB)])],
  ["a decompression bomb", "BATCH_TOO_LARGE", () => batchOf([Buffer.alloc(40 * MiB)], "gzip")],
])("a batch with %s gets %s, and its stream goes on", async (_what, code, make) => {
  const batch = make();
  const error = await stock.failure(Produce, { topic, batch });
  expect([error.code, ...error.metadata.get("tidemark-error-code")]).toEqual([status.INVALID_ARGUMENT, code]);

  const { call, answers, ended } = stock.stream(ProduceStream);
  call.write({ requestId: 1, request: { topic, batch } });
  call.end({ requestId: 2, request: { topic, batch: batchOf(["good"]) } });
  expect(await ended).toBeUndefined();
  expect(answers.toSorted((a, b) => a.requestId - b.requestId)).toMatchObject([
    { error: { code: `ERROR_CODE_${code}`, uncertain: false } },
    { response: { baseOffset: 0 } },
  ]);
});

test("a message over the limit is refused by its length, before its bytes come", async () => {
  const prefix = Buffer.alloc(5);
  prefix.writeUInt32BE(maxRequestBytes + 1, 1);
  const stream = rawCall(await rawSession(address), ProduceStream);
  stream.write(prefix);
  const [headers] = await once(stream, "response");
  expect(headers["grpc-status"]).toBe(String(status.RESOURCE_EXHAUSTED));
  await expectUnharmed();
});

test("bytes that are no protobuf get INVALID_REQUEST from every unary call", async () => {
  const methods = [...Object.values(logService), ...Object.values(adminService), ...Object.values(groupService)].filter(
    (method) => !method.responseStream,
  );
  for (const method of methods) {
    expect((await stock.failure(method, Buffer.from([0x0a, 0xff, 0xff]))).details).toMatch(/^INVALID_REQUEST: /);
  }
  await expectUnharmed();
});

test.each(["../outside", "", "a\u0000b", "x".repeat(100_000)])("a bad topic name is refused (%#)", async (name) => {
  expect((await stock.failure(adminService.CreateTopic, { name })).details).toMatch(/^INVALID_TOPIC_NAME: /);
});

test("a fetch names each partition's own fault", async () => {
  const partitions = [
    { topic, offset: 99 },
    { topic, partition: 5 },
    { topic: "missing" },
    { topic, topicId: "other" },
    { topic },
  ];
  const { results } = await stock.call(Fetch, { partitions });
  expect(results.map(({ error }) => error?.code.replace("ERROR_CODE_", ""))).toEqual([
    "OFFSET_OUT_OF_RANGE",
    "PARTITION_NOT_FOUND",
    "TOPIC_NOT_FOUND",
    "TOPIC_RECREATED",
    undefined,
  ]);
});

test.each([
  ["an HTTP/1 request", Buffer.from("GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")],
  ["noise", Buffer.alloc(100_000, "\x16\x03\x01\xfe", "latin1")],
  [
    "noise after HTTP/2's greeting",
    Buffer.concat([Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"), Buffer.alloc(100_000, 0xff)]),
  ],
])("%s on the port closes that connection alone", async (_what, bytes) => {
  const socket = connect(parseAddress(address)).on("error", () => {});
  socket.resume().write(bytes);
  await new Promise((resolve) => socket.once("close", resolve));
  await expectUnharmed();
});

test("a subscriber that stops reading holds up no writer, and misses nothing when it reads again", async () => {
  const stream = rawCall(await rawSession(address), Subscribe).end(
    framed(Subscribe.requestSerialize({ topic, offset: 0 })),
  );
  for (let n = 0; n < 10; n++) await stock.call(Produce, { topic, records: [{ value: Buffer.alloc(MiB / 2, n) }] });
  await expectUnharmed(10);

  const offsets: number[] = [];
  let pending = Buffer.alloc(0);
  for await (const chunk of stream) {
    pending = Buffer.concat([pending, chunk]);
    while (pending.length >= 5 && pending.length >= 5 + pending.readUInt32BE(1)) {
      const end = 5 + pending.readUInt32BE(1);
      for (const { offset } of Subscribe.responseDeserialize(pending.subarray(5, end)).data?.records ?? [])
        offsets.push(offset);
      pending = pending.subarray(end);
    }
    if (offsets.length === 11) break;
  }
  expect(offsets).toEqual([...Array(11).keys()]);
});
