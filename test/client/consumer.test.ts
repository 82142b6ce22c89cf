import { describe, expect, test } from "vitest";
import type { Consumer } from "../../src/client/api.js";
import type { FetchedBatches } from "../../src/platform/broker-api.js";
import { TidemarkError } from "../../src/platform/errors.js";
import { numbered, refuse, type ScriptedCluster, scripted } from "./scripted-cluster.js";

/** Reads in the background. `done` gives the error that ended the loop, if one did. */
function reading(cluster: ScriptedCluster, consumer: Consumer) {
  const values: string[] = [];
  const loop = (async () => {
    for await (const record of consumer) values.push(String(record.value));
  })().catch((error: unknown) => error);
  return {
    values,
    done: () => cluster.run(loop),
    reach: (count: number, limitMs = 60_000) => cluster.scheduler.until(() => values.length >= count, { limitMs }),
  };
}

async function readAll(cluster: ScriptedCluster, consumer: Consumer) {
  const { values, done } = reading(cluster, consumer);
  return { error: await done(), values };
}

describe("where a consumer starts and stops", () => {
  test.each([
    ["earliest", ["a", "b", "c", "d"]],
    ["latest", []],
    [1, ["b", "c", "d"]],
    [4, []],
    [new Date(1500), ["c", "d"]],
    [[{ partition: 0, offset: 3 }], ["d"]],
  ] as const)("from %j", async (from, values) => {
    const { cluster, client, log } = await scripted();
    log.write("a", "b");
    log.write("c", "d");

    expect(await readAll(cluster, client.consume("t", { from }))).toEqual({ values });
    expect(cluster.clientTimers).toBe(0);
  });

  test("it stops at the ends that it found when it began", async () => {
    const { cluster, client, log } = await scripted({ partitions: 3 });
    log.write("a");
    const consumer = client.consume("t");

    await cluster.run(consumer.start());
    for (const partition of [0, 1]) cluster.partition("t", partition).write("late");

    expect(await readAll(cluster, consumer)).toEqual({ values: ["a"] });
  });

  test("it reads only the partitions asked for", async () => {
    const { cluster, client } = await scripted({ partitions: 3 });
    for (const partition of [0, 1, 2]) cluster.partition("t", partition).write(`p${partition}`);

    expect(await readAll(cluster, client.consume("t", { partitions: [1] }))).toEqual({ values: ["p1"] });
    expect((await readAll(cluster, client.consume("t", { partitions: [3] }))).error).toHaveProperty(
      "code",
      "PARTITION_NOT_FOUND",
    );
  });

  test("a saved position goes on after the last record handed out", async () => {
    const { cluster, client, log } = await scripted();
    log.write("a", "b", "c");
    const first = client.consume("t");
    await cluster.run(async () => {
      for await (const record of first) if (record.offset === 1) break;
    });

    const from = JSON.parse(JSON.stringify(first.positions()));

    expect(from).toEqual([{ partition: 0, offset: 2, lastEpoch: 0, topicId: expect.any(String) }]);
    expect(await readAll(cluster, client.consume("t", { from }))).toEqual({ values: ["c"] });
    cluster.create("t");
    expect((await readAll(cluster, client.consume("t", { from }))).error).toHaveProperty("code", "TOPIC_RECREATED");
  });

  test("batches() gives whole records, batch by batch", async () => {
    const { cluster, client, log } = await scripted();
    log.write("a", "b");
    cluster.elect(log, 2);
    log.write("c");
    const batches: unknown[] = [];

    await cluster.run(async () => {
      for await (const batch of client.consume("t", { from: 1 }).batches()) batches.push(batch);
    });

    const common = { topic: "t", partition: 0, key: null, headers: [] };
    expect(batches).toEqual([
      [{ ...common, offset: 1, timestamp: 0, value: Buffer.from("b"), leaderEpoch: 0 }],
      [{ ...common, offset: 2, timestamp: 2000, value: Buffer.from("c"), leaderEpoch: 1 }],
    ]);
  });

  test("retention may move the start before the first read, and not after it", async () => {
    const { cluster, client, log } = await scripted();
    for (const value of numbered(5)) log.write(value);
    const retain = (offset: number) => (serve: () => unknown) => {
      log.startOffset = offset;
      return serve();
    };
    cluster.on("fetch", retain(1), 2);
    cluster.on("fetch", retain(4));

    expect(await readAll(cluster, client.consume("t", { fetchBytes: 1 }))).toMatchObject({
      values: ["1"],
      error: { code: "OFFSET_OUT_OF_RANGE", details: { startOffset: 4 } },
    });
  });

  test("an offset past the end is an error and not an empty read", async () => {
    const { cluster, client } = await scripted();

    expect((await readAll(cluster, client.consume("t", { from: 9 }))).error).toHaveProperty(
      "code",
      "OFFSET_OUT_OF_RANGE",
    );
  });

  test.each([
    [{ from: "beginning" }, /from is "beginning"/],
    [{ from: -1 }, /from is -1/],
    [{ from: [{ partition: 0 }] }, /offset is undefined/],
    [{ partitions: [0, 0] }, /none twice/],
    [{ groupId: "g" }, /no option "groupId"/],
  ])("the options %j are refused", async (options, message) => {
    const { client } = await scripted();

    expect(() => client.consume("t", options as never)).toThrow(message);
  });
});

describe("fetching", () => {
  test("the partitions of one broker share its fetches, and take turns", async () => {
    const { cluster, client } = await scripted({ partitions: 3, leader: 1 });
    for (const partition of [0, 1, 2])
      for (const _ of numbered(3)) cluster.partition("t", partition).write(`${partition}`);
    const consumer = client.consume("t", { fetchBytes: 1 });

    const { values } = await readAll(cluster, consumer);

    expect(values.join("")).toBe("012012012");
  });

  test("a reader that stops taking records stops the fetches", async () => {
    const { cluster, client, log } = await scripted();
    for (const value of numbered(100, "x".repeat(1000))) log.write(value);
    const consumer = client.consume("t", { fetchBytes: 5000 });

    await cluster.run(consumer[Symbol.asyncIterator]().next());
    await cluster.scheduler.sleep(60_000);

    expect(cluster.callsOf("fetch")).toHaveLength(2);
    expect((await readAll(cluster, consumer)).values).toHaveLength(99);
  });

  test("a partition that moves to a broker does not wait out that broker's long poll", async () => {
    const { cluster, client, log } = await scripted({ partitions: 2 });
    const reader = reading(cluster, client.consume("t", { follow: true }));
    await cluster.scheduler.sleep(100);

    cluster.elect(log, 2);
    log.write("a");
    await reader.reach(1, 100);

    expect(reader.values).toEqual(["a"]);
  });

  test.each(["dead", "frozen"] as const)("a follower moves on from a %s leader", async (fault) => {
    const { cluster, client, log } = await scripted();
    log.write("a");
    const reader = reading(cluster, client.consume("t", { follow: true }));
    await reader.reach(1);

    cluster[fault].add(1);
    await cluster.scheduler.sleep(2000);
    cluster.elect(log, 2);
    log.write("b");
    await reader.reach(2, 100);

    expect(reader.values).toEqual(["a", "b"]);
  });

  test("a follower leaves a deposed leader that goes on answering", async () => {
    const { cluster, client, log } = await scripted();
    const reader = reading(cluster, client.consume("t", { follow: true }));
    await cluster.scheduler.sleep(100);
    const nothing = [{ topicId: "", leaderEpoch: 0, logStartOffset: 0, highWaterMark: 0, batches: [] }];
    cluster.on(
      "fetch",
      (serve, { nodeId }) => (nodeId === 1 ? cluster.delay(1000).then(() => nothing) : serve()),
      1000,
    );
    await cluster.scheduler.sleep(1000);

    cluster.trail(1);
    cluster.elect(log, 2);
    log.write("a");
    await reader.reach(1, 8000);

    expect(reader.values).toEqual(["a"]);
  });

  test.each(["break", "abort", "close", "client.close"])("%s releases everything", async (way) => {
    const { cluster, client, log } = await scripted();
    log.write("a", "b");
    const controller = new AbortController();
    const consumer = client.consume("t", { follow: true, signal: controller.signal });
    const seen: number[] = [];

    const error = await cluster
      .run(async () => {
        for await (const { offset } of consumer) {
          seen.push(offset);
          if (way === "break") break;
          if (way === "abort") controller.abort();
          else await (way === "close" ? consumer : client).close();
        }
      })
      .catch((thrown: TidemarkError) => thrown.code);
    await cluster.scheduler.sleep(50);

    expect({ seen, error }).toEqual({ seen: [0], error: way === "abort" ? "ABORTED" : undefined });
    expect(cluster.clientTimers).toBe(0);
  });

  test("closing the client does not pass for the end of the topic", async () => {
    const { cluster, client } = await scripted();
    const reader = reading(cluster, client.consume("t"));

    await cluster.run(client.close());

    expect(await reader.done()).toHaveProperty("code", "CLOSED");
  });
});

describe("trouble", () => {
  test("a reader past an unclean cut is told where its history and the log part", async () => {
    const { cluster, client, log } = await scripted();
    for (const value of ["a", "b", "c"]) log.write(value);
    const reader = reading(cluster, client.consume("t", { follow: true }));
    await reader.reach(3);

    log.truncate(1);
    cluster.elect(log, 2);
    log.write("x", "y", "z");

    expect(await reader.done()).toMatchObject({ code: "LOG_TRUNCATED", details: { endOffset: 1 } });
    expect(reader.values).toEqual(["a", "b", "c"]);
  });

  test("a reader before an unclean cut does not wait for the old end", async () => {
    const { cluster, client, log } = await scripted();
    for (const value of ["a", "b", "c"]) log.write(value);
    cluster.on("fetch", (serve) => {
      log.truncate(2);
      cluster.elect(log, 2);
      return serve();
    });

    expect(await readAll(cluster, client.consume("t"))).toEqual({ values: ["a", "b"] });
  });

  test("records from a leader that is known to be deposed are discarded", async () => {
    const { cluster, client, log } = await scripted();
    log.write("old");
    cluster.on("fetch", (serve) => serve().finally(() => cluster.delay(200)));
    const reader = reading(cluster, client.consume("t", { follow: true }));
    await cluster.scheduler.sleep(50);

    log.truncate(0);
    cluster.elect(log, 2);
    log.write("new");
    await cluster.run(client.admin.describeTopic("t"));
    await reader.reach(1);

    expect(reader.values).toEqual(["new"]);
  });

  test("a batch that is damaged on the way is fetched again", async () => {
    const { cluster, client, log } = await scripted();
    for (const value of ["a", "b"]) log.write(value);
    cluster.on("fetch", async (serve) => {
      const results = await serve();
      (results[0] as FetchedBatches).batches[1]?.fill("!", 62);
      return results;
    });

    expect(await readAll(cluster, client.consume("t"))).toEqual({ values: ["a", "b"] });
  });

  test.each([
    [10, { values: ["a", "b"] }],
    [10_000, { values: ["a"], error: expect.objectContaining({ code: "LOG_DAMAGED" }) }],
  ])("damage that is reported %i times", async (times, outcome) => {
    const { cluster, client, log } = await scripted();
    for (const value of ["a", "b"]) log.write(value);
    cluster.on("fetch", (serve) => serve());
    cluster.on("fetch", () => [{ error: new TidemarkError("LOG_DAMAGED", "Offset 1 is unreadable.") }], times);

    expect(await readAll(cluster, client.consume("t", { fetchBytes: 1 }))).toEqual(outcome);
  });

  test("a partition without a leader is an error in the end, after the other partitions' records", async () => {
    const { cluster, client, log } = await scripted({ partitions: 2 });
    cluster.partition("t", 1).write("a");
    cluster.elect(log, undefined);

    expect(await readAll(cluster, client.consume("t"))).toMatchObject({
      values: ["a"],
      error: { code: "LEADER_NOT_AVAILABLE", message: expect.stringMatching(/t\/0.*30 ?s/) },
    });
  });

  test("fetches that keep failing end a consumer, but not one that follows", async () => {
    const { cluster, client, log } = await scripted();
    log.write("a");
    cluster.on("fetch", refuse("BROKER_BUSY"), 100_000);
    const follower = reading(cluster, client.consume("t", { follow: true }));

    expect((await readAll(cluster, client.consume("t"))).error).toHaveProperty("code", "BROKER_BUSY");
    await cluster.scheduler.sleep(60_000);
    cluster.heal();
    await follower.reach(1);

    expect(follower.values).toEqual(["a"]);
  });

  test.each([
    ["create", "TOPIC_RECREATED"],
    ["delete", "TOPIC_NOT_FOUND"],
  ] as const)("a %s of the topic under a follower gives %s", async (change, code) => {
    const { cluster, client } = await scripted();
    const reader = reading(cluster, client.consume("t", { follow: true }));
    await cluster.scheduler.sleep(100);

    cluster[change]("t");

    expect(await reader.done()).toHaveProperty("code", code);
  });
});
