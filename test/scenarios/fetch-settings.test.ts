import { expect, test } from "vitest";
import { every } from "../../src/platform/clock.js";
import { replicaFetch } from "../../src/replication/replication-protocol.js";
import { scanBatches } from "../sim/checker/segments.js";
import type { Scenario } from "../sim/scenario.js";
import { along } from "../sim/traffic.js";
import {
  appoint,
  commit,
  controllerApart,
  deafen,
  onSegments,
  sideline,
  stream,
  trio,
  writeOnLeader,
} from "./steering.js";
import { comingStates, metric, onSent } from "./watching.js";

/** Fills with the simulated time of each fetch that one follower sends from now on. */
function comingFetches(cluster: Scenario, from: number): number[] {
  const timesMs: number[] = [];
  onSent(cluster, { from }, replicaFetch, () => timesMs.push(cluster.scheduler.nowMs));
  return timesMs;
}

test("a follower that is always slower than the rest rejoins under a steady stream", async () => {
  const { cluster, leader, follower: slow } = await trio();
  const sidelined = await sideline(cluster, slow);
  cluster.node(slow).disk.latency.syncMs = 30;
  const writes = stream(cluster);
  // Writes that wait for nobody keep the log's end moving, so that it never has a moment to catch up in.
  const steady = every(cluster.world.machine("steady").boot().clock, 2, () => cluster.offer(leader, "x", { acks: 0 }));
  await cluster.until(() => writes.acknowledged.length >= 20);

  sidelined.release();
  await cluster.scheduler.until(() => cluster.isr.includes(slow), { limitMs: 2000 });

  expect(cluster.log(slow)?.durableOffset).toBeLessThan(cluster.log(leader)?.endOffset ?? 0);
  steady.cancel();
  await writes.finish();
});

test("the lag time limit drops a follower whose disk stalls, and says how far behind it was", async () => {
  const { cluster, leader, follower } = await trio({ settings: { replicaLagTimeMaxMs: 3000 } });
  const stall = cluster.node(follower).disk.stall(onSegments("sync"));
  const outcome = cluster.offer(leader, "a");
  await cluster.sleep(2500);
  expect(cluster.isr).toContain(follower);
  expect(await metric(cluster, leader, "replica_lag_records", `replica="${follower}"`)).toBe(1);

  expect(await outcome()).toMatchObject({ baseOffset: 0 });

  expect(cluster.partition.reason).toMatch(new RegExp(`broker ${follower} has not caught up for 3\\d{3} ms`));
  expect(await metric(cluster, leader, "under_replicated_partitions")).toBe(1);
  stall.cancel();
  await cluster.settle();
});

test("the lag message limit drops a follower that passes it, and not one that only reaches it", async () => {
  const { cluster, follower } = await trio({ settings: { replicaLagMaxMessages: 3 } });
  await commit(cluster, "a");
  cluster.hold({ dialer: follower, lane: "bulk" });
  const states = comingStates(cluster);
  for (const value of ["b", "c", "d"]) await writeOnLeader(cluster, value);
  await cluster.sleep(1000);
  expect(states).toEqual([]);

  await writeOnLeader(cluster, "e");
  await cluster.sleep(1000);

  expect(states).toMatchObject([{ reason: `broker ${follower} is 4 records behind` }]);
  await cluster.heal();
});

test("fetch min bytes keeps a small batch back until more has come, or the longest wait is over", async () => {
  const { cluster, follower } = await trio({ settings: { replicaFetchMinBytes: 1000, replicaFetchMaxWaitMs: 4000 } });
  await writeOnLeader(cluster, "small");
  await cluster.sleep(500);
  expect(cluster.log(follower)?.endOffset).toBe(0);

  await writeOnLeader(cluster, "large".repeat(200));
  await cluster.sleep(50);
  expect(cluster.log(follower)?.endOffset).toBe(2);

  await writeOnLeader(cluster, "small");
  await cluster.sleep(3500);
  expect(cluster.log(follower)?.endOffset).toBe(2);
  await cluster.sleep(500);
  expect(cluster.log(follower)?.endOffset).toBe(3);
});

test("fetch max bytes cuts a backlog into answers of that size", async () => {
  const { cluster, leader, follower } = await trio({ settings: { replicaFetchMaxBytes: 2500 } });
  const sidelined = await sideline(cluster, follower);
  for (let count = 0; count < 6; count++) await cluster.produce("x".repeat(1000));
  const batchesPerAnswer: number[] = [];
  const isAnswer = along({ from: leader, to: follower, lane: "bulk" });
  cluster.network.observe((flow, bytes) => {
    if (isAnswer(flow)) batchesPerAnswer.push(scanBatches(bytes).batches.length);
  });

  sidelined.release();
  await cluster.settle();

  expect(batchesPerAnswer.filter((count) => count > 0)).toEqual([2, 2, 2]);
});

test("the fetch interval spaces a follower's fetches, however busy the leader is", async () => {
  const { cluster, follower } = await trio({ settings: { replicaFetchIntervalMs: 50 } });
  const timesMs = comingFetches(cluster, follower);
  const writes = stream(cluster);

  await cluster.sleep(1000);
  await writes.finish();

  const gapsMs = timesMs.slice(1).map((atMs, index) => Math.round(atMs - (timesMs[index] ?? 0)));
  expect(gapsMs.length).toBeGreaterThan(10);
  expect(Math.min(...gapsMs)).toBe(50);
});

test.each([1, 3])(
  "with %i fetches in flight, that many answers leave before the follower asks again",
  async (count) => {
    const { cluster, leader, follower } = await trio({ settings: { replicaFetchesInFlight: count } });
    await commit(cluster, "a");
    cluster.hold({ from: follower, to: leader, lane: "bulk" });

    for (let write = 0; write < 5; write++) {
      await writeOnLeader(cluster, "b");
      await cluster.sleep(10);
    }

    expect(cluster.log(follower)?.endOffset).toBe(1 + count);
  },
);

test.each([1, 3])("with %i fetchers per leader, its partitions travel on that many connections", async (count) => {
  const { cluster, leader, follower } = await trio({ settings: { replicaFetchersPerLeader: count } });
  await cluster.withClient(({ admin }) => admin.createTopic("wide", { partitions: 30 }));
  await cluster.settle();
  const connections = new Set<unknown>();
  onSent(cluster, { from: follower, to: leader }, replicaFetch, (_, flow) => connections.add(flow.link));

  await cluster.sleep(2 * cluster.settings.replicaFetchMaxWaitMs);

  expect(connections.size).toBe(count);
});

test("a follower that is refused backs off, up to the fetch backoff", async () => {
  const { cluster, leader, follower, other } = await controllerApart({ settings: { replicaFetchBackoffMs: 100 } });
  deafen(cluster, follower);
  await appoint(cluster, other);
  const timesMs: number[] = [];
  onSent(cluster, { from: follower, to: leader }, replicaFetch, ({ positions }) => {
    if (positions.length > 0) timesMs.push(cluster.scheduler.nowMs);
  });

  await cluster.sleep(1000);

  const gapsMs = timesMs.slice(1).map((atMs, index) => atMs - (timesMs[index] ?? 0));
  expect(gapsMs[0]).toBeLessThan(50);
  expect(Math.floor((gapsMs.at(-1) ?? 0) / 10)).toBe(10);
});
