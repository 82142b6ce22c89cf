import { describe, expect, test } from "vitest";
import { deferred } from "../../../src/client/deferred.js";
import { connect, type PositionReset } from "../../../src/client/index.js";
import { connectionTo } from "../../api/grpc/harness.js";
import { groupStage, until, valuesIn } from "./stage.js";

const { cluster, client, topic } = groupStage({ size: 1 });
const never = 3_600_000;

test("a group goes on where it left off, in several topics, and leaves when it is done", async () => {
  const [a, b] = [await topic({ partitions: 2, each: 2 }), await topic({ each: 1 })];
  const read = async () => (await valuesIn(client().consume([a.name, b.name], { group: a.name }))).sort();

  expect(await read()).toEqual(["0:0", "0:0", "0:1", "1:0", "1:1"]);
  await a.write(1, [1]);
  expect(await read()).toEqual(["1:2"]);
  expect(await read()).toEqual([]);
  expect(await a.describe()).toMatchObject({ state: "empty", members: [] });
});

describe("the record at which a loop ends", () => {
  const failure = new Error("The body failed.");
  test.each(["break", "throw", "close"])("is read again after a %s", async (how) => {
    const { consume } = await topic({ each: 4 });
    const consumer = consume();
    const loop = async () => {
      for await (const { offset } of consumer) {
        if (offset < 2) continue;
        if (how === "break") break;
        if (how === "throw") throw failure;
        await consumer.close();
      }
    };

    expect(await loop().catch((error) => error)).toBe(how === "throw" ? failure : undefined);
    expect(await valuesIn(consume())).toEqual(["0:2", "0:3"]);
  });

  test.each(["stop", "abort", "commit and break"])("is not read again after a %s", async (how) => {
    const { consume } = await topic({ each: 4 });
    const controller = new AbortController();
    const consumer = consume({ signal: controller.signal });
    const loop = async () => {
      for await (const record of consumer) {
        if (record.offset < 2) continue;
        if (how === "stop") consumer.stop();
        else if (how === "abort") controller.abort();
        else return await consumer.commit(record);
      }
    };

    expect(await loop().catch((error) => error.code)).toBe(how === "abort" ? "ABORTED" : undefined);
    expect(await valuesIn(consume())).toEqual(["0:3"]);
  });

  test("is read again with its whole array", async () => {
    const { consume, write } = await topic({ each: 2 });
    await write(2);
    for await (const [first] of consume().batches()) if (first.offset === 2) break;

    expect(await valuesIn(consume())).toEqual(["0:2", "0:3"]);
  });
});

test("the interval commits what is finished, and not the record that the body is at", async () => {
  const { reader, committed } = await topic({ each: 5 });
  const gate = deferred();
  const { values, consumer } = reader({ commitIntervalMs: 10 }, ({ offset }) => offset === 3 && gate.promise);

  await until(async () => values.length === 4 && (await committed())[0] === 3);
  await consumer.commit();
  expect(await committed()).toEqual([3]);
  gate.resolve();
  await until(async () => (await committed())[0] === 5);
});

test("without autoCommit only what is asked for is committed, and never backwards", async () => {
  const { name, consume, committed } = await topic({ each: 5 });
  const consumer = consume({ autoCommit: false, commitIntervalMs: 1 });
  for await (const record of consumer) {
    if (record.offset === 2) await consumer.commit([record]);
    if (record.offset === 3) await consumer.commit({ ...record, offset: 0 });
    await expect(consumer.commit({ ...record, partition: 1 })).rejects.toThrow(/^STALE_GENERATION: .*\/1 was not/);
    await expect(consumer.commit({ ...record, offset: -1 })).rejects.toThrow(/^INVALID_REQUEST/);
  }

  expect(await committed()).toEqual([3]);
  await expect(consumer.commit()).rejects.toThrow(/^CLOSED/);
  await expect(consumer.commit({ topic: name, partition: 0, offset: 4 })).rejects.toThrow(/^STALE_GENERATION/);
});

test("onRevoked can commit when the consumer ends", async () => {
  const { consume, committed } = await topic({ each: 2 });
  const consumer = consume({ autoCommit: false, onRevoked: () => consumer.commit() });
  await valuesIn(consumer);

  expect(await committed()).toEqual([2]);
});

test("closing the client commits and leaves, and is an error only for a consumer that had an end to reach", async () => {
  for (const follow of [true, false]) {
    const { name, describe } = await topic({ each: 3 });
    const own = await connect({ bootstrap: cluster().bootstrap });
    const loop = async () => {
      for await (const { offset } of own.consume(name, { group: name, follow, commitIntervalMs: never })) {
        if (offset === 1) await own.close();
      }
    };

    expect(await loop().catch((error) => error.code)).toBe(follow ? undefined : "CLOSED");
    expect(await describe()).toMatchObject({ members: [], partitions: [{ committedOffset: 1 }] });
  }
});

describe("where a partition starts", () => {
  test("from counts only without a committed offset", async () => {
    const { consume, write } = await topic({ each: 3 });
    expect(await valuesIn(consume({ from: 2 }))).toEqual(["0:2"]);
    await write(1);
    expect(await valuesIn(consume({ from: "latest" }))).toEqual(["0:3"]);
  });

  test("latest is committed before anything is read, so that a successor skips nothing", async () => {
    const { consume, committed } = await topic({ partitions: 2, each: 3 });
    const consumer = consume({ from: "latest", commitIntervalMs: never });
    await consumer.start();

    expect(await committed()).toEqual([3, 3]);
    await consumer.close();
  });

  async function committedAt(offset: number, leaderEpoch = -1) {
    const made = await topic({ each: 5 });
    const { groups } = connectionTo(cluster().bootstrap);
    const offsets = [{ topic: made.name, partition: 0, offset, leaderEpoch, metadata: "" }];
    await client().admin.resetGroup(made.name, { topic: made.name, to: 0 });
    await groups.commitOffsets({ groupId: made.name, memberId: "", generation: -1, offsets });
    const resets: string[] = [];
    const onReset = ({ from, to, error }: PositionReset) => resets.push(`${error.code} ${from} ${to}`);
    return { ...made, resets, onReset };
  }

  test.each([
    [1, undefined, ["0:3", "0:4"], "OFFSET_OUT_OF_RANGE 1 3"],
    [9, undefined, ["0:3", "0:4"], "OFFSET_OUT_OF_RANGE 9 3"],
    [1, "latest", [], "OFFSET_OUT_OF_RANGE 1 5"],
    [9, "latest", [], "OFFSET_OUT_OF_RANGE 9 5"],
  ] as const)("offset %i is outside the log, and outOfRange is %s", async (offset, outOfRange, values, reset) => {
    const { name, consume, committed, resets, onReset } = await committedAt(offset);
    expect(await client().admin.deleteRecords(name, 0, 3)).toBe(3);

    await expect(valuesIn(consume({ outOfRange: "fail" }))).rejects.toThrow(/^OFFSET_OUT_OF_RANGE/);
    await expect(valuesIn(consume({ onReset: () => Promise.reject(new Error("No.")) }))).rejects.toThrow("No.");
    expect(await committed()).toEqual([offset]);
    expect(await valuesIn(consume({ outOfRange, onReset }))).toEqual(values);
    expect([resets, await committed()]).toEqual([[reset], [5]]);
  });

  test("a position whose records the log has lost goes back to where the histories part", async () => {
    const { name, consume, write, resets, onReset } = await committedAt(7, 0);
    await cluster().restart(1);
    await write(3);
    expect((await client().admin.describeTopic(name)).partitions[0].leaderEpoch).toBeGreaterThan(0);

    await expect(valuesIn(consume({ outOfRange: "fail" }))).rejects.toThrow(/^LOG_TRUNCATED/);
    expect(await valuesIn(consume({ onReset }))).toEqual(["0:5", "0:6", "0:7"]);
    expect(resets).toEqual(["LOG_TRUNCATED 7 5"]);
  });
});

describe("a loop ends with an error", () => {
  test("if its topic does not exist, or ceases to", async () => {
    await expect(valuesIn(client().consume("missing", { group: "g" }))).rejects.toThrow(/^TOPIC_NOT_FOUND/);
    const { name, reader } = await topic({ each: 1 });
    const readers = [reader(), reader()];
    await until(() => readers.some(({ values }) => values.length > 0));
    await client().admin.deleteTopic(name);

    for (const { ended } of readers) expect(await ended).toHaveProperty("code", "TOPIC_NOT_FOUND");
  });

  test("if the coordinator refuses its terms", async () => {
    const { consume, reader } = await topic();
    await expect(consume({ sessionTimeoutMs: 5 }).start()).rejects.toThrow(/^INVALID_SESSION_TIMEOUT/);
    await expect(consume({ group: "g".repeat(5000) }).start()).rejects.toThrow(/^INVALID_GROUP_ID/);
    await reader({ assignors: ["range"] }).consumer.start();
    await expect(valuesIn(consume({ assignors: ["roundrobin"] }))).rejects.toThrow(/^INCONSISTENT_PROTOCOL/);
  });

  test("if a hook throws or hangs", async () => {
    const { consume, describe } = await topic({ each: 1 });
    const thrown = () => Promise.reject(new Error("The hook failed."));
    await expect(valuesIn(consume({ onAssigned: thrown }))).rejects.toThrow("The hook failed.");
    const stuck = consume({ rebalanceTimeoutMs: 500, onAssigned: () => stuck.close() });
    await expect(valuesIn(stuck)).rejects.toThrow(/^TIMED_OUT: The hook onAssigned .* call stop/);
    await expect(valuesIn(consume({ onRevoked: thrown }))).rejects.toThrow("The hook failed.");
    const breaking = async () => {
      for await (const _ of consume({ group: "other", onRevoked: thrown })) break;
    };
    await expect(breaking()).rejects.toThrow("The hook failed.");
    expect((await describe()).members).toEqual([]);
  });
});

test.each([
  ["t", { group: "" }, /^INVALID_GROUP_ID/],
  ["t", { group: null }, /^INVALID_GROUP_ID/],
  [[], { group: "g" }, /list of topics is an empty array/],
  [["t"], {}, /unless the option group is given/],
  ["t", { autoCommit: false }, /no option "autoCommit"/],
  ["t", { group: "g", partitions: [0] }, /no option "partitions"/],
  ["t", { group: "g", from: [{ partition: 0, offset: 0 }] }, /from is an array/],
  ["t", { group: "g", assignors: ["sticky"] }, /assignors\[\] is "sticky"/],
  ["t", { group: "g", instanceId: "" }, /instanceId is ""/],
  ["t", { group: "g", onLost: true }, /onLost is true/],
])("%j with %j is refused", (topics, options, message) => {
  expect(() => client().consume(topics as never, options as never)).toThrow(message);
});
