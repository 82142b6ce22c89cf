import { getEventListeners } from "node:events";
import { describe, expect, test } from "vitest";
import { partitionForKey } from "../../src/client/partitioner.js";
import { compressions } from "../../src/records/compression.js";
import { decodeBatch } from "../../src/records/decode.js";
import { never, numbered, outcomeOf, refuse, scripted } from "./scripted-cluster.js";

const recordsOf = (values: string[]) => values.map((value) => ({ value }));

describe("batching", () => {
  test("the sends of one tick share a batch, and each learns its offset", async () => {
    const { cluster, client, log } = await scripted();
    const producer = client.producer();

    const deliveries = await cluster.run(Promise.all(["a", "b", "c"].map((value) => producer.send("t", { value }))));

    expect(deliveries).toEqual([0, 1, 2].map((offset) => ({ topic: "t", partition: 0, offset })));
    expect(log.batches).toHaveLength(1);
  });

  test("five batches travel at once, and the sixth grows while it waits", async () => {
    const { cluster, client, log } = await scripted();
    const producer = client.producer();
    await cluster.run(producer.send("t", { value: "first" }));
    cluster.on("produce", (serve) => serve().finally(() => cluster.delay(100)), 5);

    for (const value of numbered(20)) {
      producer.send("t", { value });
      await cluster.scheduler.sleep(1);
    }
    await cluster.run(producer.flush());

    expect(log.batches.map(({ header }) => header.recordCount)).toEqual([1, 1, 1, 1, 1, 1, 15]);
  });

  test("a batch lingers for company, unless it is flushed", async () => {
    const { cluster, client, log } = await scripted();
    const producer = client.producer({ lingerMs: 500 });

    producer.send("t", { value: "a" });
    await cluster.scheduler.sleep(400);
    await cluster.run(producer.send("t", { value: "b" }));
    expect(log.batches).toHaveLength(1);

    producer.send("t", { value: "c" });
    producer.flush();
    await cluster.scheduler.sleep(10);
    expect(log.values()).toEqual(["a", "b", "c"]);
  });

  test("no batch exceeds the topic's limit, and an oversized record fails alone", async () => {
    const { cluster, client, log } = await scripted({ settings: { "max.message.bytes": "1000" } });
    const values = [...numbered(10, "x".repeat(300)), "y".repeat(1000), "z".repeat(925)];

    const error = await cluster.run(outcomeOf(client.producer().sendMany("t", recordsOf(values))));

    expect(error).toMatchObject({ code: "BATCH_TOO_LARGE", mayHaveLanded: false });
    expect(error).toHaveProperty("outcomes.10.code", "BATCH_TOO_LARGE");
    expect(error).toHaveProperty("outcomes.11.offset", 10);
    expect(log.values()).toEqual(values.toSpliced(10, 1));
    expect(cluster.callsOf("produce").filter(({ request }) => request.batch.length > 1000)).toEqual([]);
  });

  test.each(compressions.slice(1))("with %s, the limit applies to the compressed record", async (compression) => {
    const { cluster, client, log } = await scripted({ settings: { "max.message.bytes": "1000" } });

    await cluster.run(client.producer({ compression }).send("t", { value: "x".repeat(5000) }));

    expect(log.batches[0]?.header.compression).toBe(compression);
    expect(log.values()).toEqual(["x".repeat(5000)]);
  });

  test("sends keep their order and their bytes while the topic is looked up", async () => {
    const { cluster, client, log } = await scripted();
    const producer = client.producer();
    const reused = Buffer.from("a");
    cluster.on("metadata", (serve) => cluster.delay(50).then(serve), 3);

    producer.send("t", { value: reused });
    reused.write("b");
    await cluster.run(client.admin.describeTopic("t"));
    producer.send("t", { value: reused });
    await cluster.run(producer.flush());

    expect(log.values()).toEqual(["a", "b"]);
  });

  test("keys, headers and timestamps arrive as given, with null and empty apart", async () => {
    const { cluster, client, log } = await scripted();

    await cluster.run(
      client.producer().sendMany("t", [
        { key: "", value: null, headers: { a: "1", b: null }, timestamp: new Date(5) },
        { value: "", headers: [{ key: "a", value: "" }], timestamp: 3 },
      ]),
    );

    const [empty, one] = [Buffer.alloc(0), Buffer.from("1")];
    expect(log.batches.flatMap(({ bytes }) => decodeBatch(bytes))).toEqual([
      {
        offset: 0,
        timestampMs: 5,
        key: empty,
        value: null,
        headers: [
          { key: "a", value: one },
          { key: "b", value: null },
        ],
      },
      { offset: 1, timestampMs: 3, key: null, value: empty, headers: [{ key: "a", value: empty }] },
    ]);
  });
});

describe("partitioning", () => {
  test("a key decides the partition, unless the record names one", async () => {
    const { cluster, client } = await scripted({ partitions: 7 });
    const records = [...numbered(20).map((key) => ({ key, value: "" })), { key: "0", value: "", partition: 6 }];

    const deliveries = await cluster.run(client.producer().sendMany("t", records));

    expect(deliveries.map(({ partition }) => partition)).toEqual([
      ...numbered(20).map((key) => partitionForKey(key, 7)),
      6,
    ]);
  });

  test("records without a key share a batch, and batches go round the partitions that have a leader", async () => {
    const { cluster, client } = await scripted({ partitions: 3 });
    cluster.elect(cluster.partition("t", 1), undefined);
    const producer = client.producer();

    for (let round = 0; round < 4; round++) await cluster.run(producer.sendMany("t", recordsOf(numbered(5))));

    const sizes = [0, 1, 2].map((index) =>
      cluster.partition("t", index).batches.map(({ header }) => header.recordCount),
    );
    expect(sizes).toEqual([[5, 5], [], [5, 5]]);
  });
});

describe("backpressure", () => {
  test("ready() holds a streaming caller at the limit", async () => {
    const { cluster, client, log } = await scripted();
    const producer = client.producer({ bufferBytes: 10_000, lingerMs: 20_000 });
    const values = numbered(200, "x".repeat(500));
    let mostBytes = 0;

    await cluster.run(async () => {
      for (const value of values) {
        await producer.ready();
        producer.send("t", { value });
        mostBytes = Math.max(mostBytes, producer.bufferedBytes);
      }
      await producer.flush();
    });

    expect(mostBytes).toBeLessThan(11_000);
    expect(log.values()).toEqual(values);
    expect(producer.bufferedBytes).toBe(0);
  });

  test("sends that nobody awaits are refused past the hard limit", async () => {
    const { cluster, client, log } = await scripted();
    const producer = client.producer({ bufferBytes: 1000, maxBufferBytes: 3000 });

    const sends = numbered(3, "x".repeat(1000)).map((value) => outcomeOf(producer.send("t", { value })));

    expect(await cluster.run(Promise.all(sends))).toMatchObject([
      { offset: 0 },
      { offset: 1 },
      { code: "BUFFER_FULL", mayHaveLanded: false },
    ]);
    expect(log.endOffset).toBe(2);
  });
});

describe("aborting and closing", () => {
  test("a send that is aborted before it leaves is never written", async () => {
    const { cluster, client, log } = await scripted();
    const producer = client.producer();
    const sendAndAbort = () => {
      const controller = new AbortController();
      const outcome = outcomeOf(producer.send("t", { value: "aborted" }, { signal: controller.signal }));
      controller.abort();
      return cluster.run(outcome);
    };

    expect(await sendAndAbort()).toMatchObject({ code: "ABORTED", mayHaveLanded: false });
    await cluster.run(producer.send("t", { value: "a" }));
    expect(await sendAndAbort()).toMatchObject({ code: "ABORTED", mayHaveLanded: false });
    await cluster.run(producer.send("t", { value: "b" }));

    expect(log.values()).toEqual(["a", "b"]);
  });

  test("an aborted send that shares a batch, or is in flight, may have landed", async () => {
    const { cluster, client, log } = await scripted();
    const producer = client.producer();
    const { signal } = new AbortController();
    await cluster.run(producer.send("t", { value: "a" }, { signal }));
    expect(getEventListeners(signal, "abort")).toEqual([]);

    const [shared, flying] = [new AbortController(), new AbortController()];
    const outcomes = [outcomeOf(producer.send("t", { value: "b" }, shared)), producer.send("t", { value: "c" })];
    shared.abort();
    await cluster.run(producer.flush());
    outcomes.push(outcomeOf(producer.send("t", { value: "d" }, flying)));
    await cluster.scheduler.sleep(0.5);
    flying.abort();
    await cluster.scheduler.sleep(0.1);
    await cluster.run(producer.send("t", { value: "e" }));

    const inDoubt = { code: "ABORTED", mayHaveLanded: true };
    expect(await Promise.all(outcomes)).toMatchObject([inDoubt, { offset: 2 }, inDoubt]);
    expect(log.values()).toEqual(["a", "b", "c", "d", "e"]);
  });

  test("closing the client flushes, refuses more, and leaves no timer or connection", async () => {
    const { cluster, client, log } = await scripted();
    const producer = client.producer({ lingerMs: 20_000 });
    producer.send("t", { value: "a" });

    const closing = client.close();
    await expect(producer.send("t", { value: "b" })).rejects.toMatchObject({ code: "CLOSED", mayHaveLanded: false });
    await cluster.run(closing);

    expect(log.values()).toEqual(["a"]);
    expect(cluster).toMatchObject({ clientTimers: 0, openConnections: 0 });
  });

  test("an aborted close gives up what is unacknowledged", async () => {
    const { cluster, client } = await scripted();
    const controller = new AbortController();
    cluster.on("produce", never);
    const outcome = outcomeOf(client.producer().send("t", { value: "a" }));

    const closing = client.close(controller);
    await cluster.scheduler.sleep(1000);
    controller.abort();
    await cluster.run(closing);
    await cluster.scheduler.sleep(1);

    expect(await outcome).toMatchObject({ code: "ABORTED", mayHaveLanded: true });
    expect(cluster).toMatchObject({ clientTimers: 0, openConnections: 0 });
  });

  test("an idle producer sets no timer", async () => {
    const { cluster, client } = await scripted();
    cluster.on("produce", refuse("BROKER_BUSY"));

    await cluster.run(client.producer().send("t", { value: "a" }));
    await cluster.scheduler.sleep(10);

    expect(cluster.clientTimers).toBe(0);
  });
});

describe("bad input", () => {
  test.each([
    ["t", { value: { id: 1 } }, /value is an object.*JSON\.stringify/],
    ["t", {}, /value is undefined/],
    ["t", "text", /A record is "text"/],
    ["t", { value: "", key: 5 }, /key is 5/],
    ["t", { value: "", headers: { n: 1 } }, /header's value is 1/],
    ["t", { value: "", timestamp: new Date("no") }, /timestamp is an invalid date/],
    ["t", { value: "", partition: -1 }, /partition is -1/],
    ["t", { value: "", partition: 1 }, /PARTITION_NOT_FOUND.*0 to 0/],
    ["missing", { value: "" }, /TOPIC_NOT_FOUND.*"missing"/],
    [undefined, { value: "" }, /INVALID_TOPIC_NAME/],
  ])("sending to %s the record %j is refused", async (topic, record, message) => {
    const { cluster, client } = await scripted();
    const producer = client.producer();

    const error = await cluster.run(outcomeOf(producer.send(topic as never, record as never)));

    expect(error).toMatchObject({ message: expect.stringMatching(message), mayHaveLanded: false });
    expect(producer.bufferedBytes).toBe(0);
  });

  test("one malformed record stops a sendMany before any is sent", async () => {
    const { cluster, client, log } = await scripted();

    await expect(client.producer().sendMany("t", [{ value: "a" }, { value: 1 as never }])).rejects.toThrow(
      /value is 1/,
    );
    await cluster.run(client.close());

    expect(log.values()).toEqual([]);
  });

  test.each([
    [{ acks: -1 }, /acks is -1.*"all", 1, 0/],
    [{ acks: 1, idempotent: true }, /"all" for an idempotent producer/],
    [{ compression: "brotli" }, /compression is "brotli"/],
    [{ lingerMs: 30_000 }, /less than deliveryTimeoutMs/],
    [{ deliveryTimeoutMs: 2 ** 31 }, /from 1 to 2147483647/],
    [{ bufferBytes: 10, maxBufferBytes: 5 }, /at least bufferBytes/],
    [{ linger: 5 }, /no option "linger".*lingerMs/],
  ])("the options %j are refused", async (options, message) => {
    const { client } = await scripted();

    expect(() => client.producer(options as never)).toThrow(message);
  });
});
