import { expect, test } from "vitest";
import { deferred } from "../../../src/client/deferred.js";
import type { GroupConsumeOptions } from "../../../src/client/index.js";
import { partitionWith } from "../../sim/scenario.js";
import { SimRandom } from "../../sim/sim-random.js";
import { type Body, Reader } from "./stage.js";

// What depends on timeouts, on simulated time.

const name = "events";
const never = 3_600_000;

async function story({ partitions = 2, seed = 1 } = {}) {
  const { cluster } = await partitionWith({ seed });
  await cluster.withClient(({ admin }) => admin.createTopic(name, { partitions }));
  const written: string[] = [];
  const write = () =>
    cluster.withClient(async (client) => {
      const records = Array.from({ length: partitions }, (_, partition) => ({
        partition,
        value: `${partition}:${written.length / partitions}`,
      }));
      await client.producer().sendMany(name, records);
      written.push(...records.map(({ value }) => value));
    });
  const join = async (options: Partial<GroupConsumeOptions> = {}, body?: Body) =>
    new Reader(await cluster.scheduler.run(cluster.openClient()), name, options, body);
  const describe = () => cluster.withClient(({ admin }) => admin.describeGroup(name));
  await write();
  return { cluster, written, write, join, describe };
}

const readBy = (...readers: Reader[]): string[] => readers.flatMap(({ values }) => values).sort();

test("the first consumer of a cluster has its first record without waiting for any timeout", async () => {
  const { cluster, join } = await story();
  const startMs = cluster.scheduler.nowMs;
  const reader = await join();
  await cluster.until(() => reader.values.length > 0);

  expect(cluster.scheduler.nowMs - startMs).toBeLessThan(500);
});

test.each(["range", "cooperative-sticky"] as const)(
  "under %s, a rebalance waits for a body that takes longer than the session, and it can still commit",
  async (assignor) => {
    const { cluster, join, written } = await story();
    const gate = deferred();
    const slow = await join({ assignors: [assignor] }, async (record, consumer) => {
      if (record.partition === 1) await gate.promise.then(() => consumer.commit(record));
    });
    await cluster.until(() => slow.values.includes("1:0"));
    const other = await join({ assignors: [assignor] });
    await cluster.sleep(45_000);

    expect([other.partitions, slow.events]).toEqual([[], ["assigned 0 1"]]);
    gate.resolve();
    await cluster.until(() => other.partitions.length === 1);
    await cluster.sleep(1000);
    expect(readBy(slow, other)).toEqual(written);
  },
);

test("a body that never finishes holds a rebalance only for rebalanceTimeoutMs, and its record is read again", async () => {
  const { cluster, join, written } = await story();
  const terms = { assignors: ["range"], rebalanceTimeoutMs: 5000 } as const;
  const stuck = await join(terms, () => deferred().promise);
  await cluster.until(() => stuck.values.length === 1);
  const other = await join(terms);
  await cluster.until(() => other.values.length > 0);
  await cluster.scheduler.run(stuck.consumer.close());
  await cluster.sleep(1000);

  expect(readBy(other)).toEqual(written);
});

test("a member leaves a frozen coordinator for its successor within its session", async () => {
  const { cluster, join, write, written, describe } = await story();
  const reader = await join();
  await cluster.until(() => reader.values.length === 2);
  const { coordinator, generation } = await describe();

  cluster.pause(coordinator);
  await write();
  await cluster.sleep(30_000);

  expect([reader.events, readBy(reader)]).toEqual([["assigned 0 1"], written.sort()]);
  expect(await describe()).toMatchObject({ generation, partitions: [{ lag: 0 }, { lag: 0 }] });
});

test("a member's first heartbeat to a new coordinator is not held, so its session outlasts two failovers in a row", async () => {
  const { cluster, join, describe } = await story();
  const reader = await join();
  await cluster.until(() => reader.values.length === 2);
  const { coordinator } = await describe();
  await cluster.sleep(3900);

  cluster.pause(coordinator);
  await cluster.sleep(3500);
  cluster.resume(coordinator);
  const successor = (await describe()).coordinator;
  await cluster.settle();
  cluster.pause(successor);
  await cluster.sleep(30_000);

  expect(reader.events).toEqual(["assigned 0 1"]);
});

test("a member that ends while its coordinator is frozen leaves through the successor", async () => {
  const { cluster, join, describe } = await story();
  const reader = await join();
  await cluster.scheduler.run(reader.consumer.start());
  await cluster.sleep(2000);

  cluster.pause((await describe()).coordinator);
  await cluster.scheduler.run(reader.consumer.close());

  expect((await describe()).members).toEqual([]);
});

test("without any coordinator, members let go when their sessions end, and say what they could not commit", async () => {
  const { cluster, join, write } = await story({ partitions: 1 });
  const staying = await join({ commitIntervalMs: never });
  const leaving = await join({ commitIntervalMs: never, group: "leaving" });
  await cluster.until(() => readBy(staying, leaving).length === 2);

  cluster.crash(1, 2, 3);
  const startMs = cluster.scheduler.nowMs;
  leaving.consumer.stop();
  expect(await cluster.scheduler.run(leaving.ended)).toHaveProperty("code", "STALE_GENERATION");
  expect(cluster.scheduler.nowMs - startMs).toBeLessThan(16_000);
  await cluster.until(() => staying.partitions.length === 0);
  await cluster.heal();
  await write();
  await cluster.until(() => staying.values.length === 3);

  expect(staying.events).toEqual(["assigned 0", "lost 0", "assigned 0"]);
  expect(staying.values).toEqual(["0:0", "0:0", "0:1"]);
});

test("a list of groups is whole or an error, and a lag without a leader is unknown", async () => {
  const { cluster, join, describe } = await story();
  await cluster.withClient(({ admin }) => admin.createTopic("lone", { replicas: 1 }));
  await cluster.withClient(({ admin }) => admin.resetGroup(name, { topic: "lone", to: "earliest" }));
  await cluster.scheduler.run((await join()).consumer.start());
  const { partitions } = await cluster.withClient(({ admin }) => admin.describeTopic("lone"));
  const list = () => cluster.withClient(({ admin }) => admin.listGroups());

  cluster.crash(partitions[0].leader as number);
  expect(await list()).toMatchObject([{ groupId: name, state: "stable" }]);
  expect((await describe()).partitions.at(-1)).toMatchObject({ committedOffset: 0, endOffset: null, lag: null });
  cluster.crash(((partitions[0].leader as number) % 3) + 1);
  await expect(list()).rejects.toHaveProperty("retriable", true);
});

test.each([1, 14])("seed %i: members come and go while brokers fail, and a partition has one reader", async (seed) => {
  const { cluster, join, write, written, describe } = await story({ partitions: 5, seed });
  const random = new SimRandom(seed);
  const below = (limit: number): number => Math.floor(random.fraction() * limit);
  const everyone: Reader[] = [];
  const running: Reader[] = [];
  const lost = () => everyone.some(({ events }) => events.some((event) => event.startsWith("lost")));
  const doubled: string[] = [];
  const add = async (): Promise<void> => {
    const reader: Reader = await join(below(4) === 0 ? { assignors: ["range"] } : {}, ({ partition }) => {
      const rivals = everyone.filter((other) => other !== reader && other.partitions.includes(`${name}/${partition}`));
      if (rivals.length > 0) doubled.push(`${partition} at ${cluster.scheduler.nowMs}`);
      return new Promise<void>((resolve) => cluster.scheduler.after(below(200), resolve));
    });
    everyone.push(reader);
    running.push(reader);
  };

  for (let step = 0; step < 25; step++) {
    const victim = 1 + below(3);
    const fault = below(6);
    if (fault === 0) cluster.crash(victim);
    else if (fault === 1) cluster.pause(victim);
    else if (fault === 2) cluster.isolate(victim);
    if (running.length < 2 + below(3)) await add();
    else running.splice(below(running.length), 1)[0].consumer.stop();
    await write();
    await cluster.sleep(below(3000));
    await cluster.heal();
  }
  await cluster.until(() => new Set(readBy(...everyone)).size === written.length);
  for (const { consumer } of running) consumer.stop();
  const failures = await cluster.scheduler.run(Promise.all(everyone.map(({ ended }) => ended)));

  expect({ failures: failures.filter(Boolean), doubled, lost: lost() }).toEqual({
    failures: [],
    doubled: [],
    lost: false,
  });
  expect(readBy(...everyone)).toEqual(written.sort());
  expect((await describe()).partitions.map(({ lag }) => lag)).toEqual([0, 0, 0, 0, 0]);
});
