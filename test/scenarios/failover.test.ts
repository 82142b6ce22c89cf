import { expect, test } from "vitest";
import { noLeader } from "../../src/metadata/records.js";
import type { Scenario } from "../sim/scenario.js";
import { appoint, commit, controllerApart, stream, trio } from "./steering.js";
import { comingStates, logged, metric, scrape, stored } from "./watching.js";

function leaderships(cluster: Scenario): number[] {
  return cluster.nodes.map(({ nodeId }) => cluster.metadata.partitions.filter((p) => p.leader === nodeId).length);
}

test.each([
  ["a follower of the controller", false],
  ["the controller too", true],
])("a stream survives the death of a leader that is %s, and the metrics tell the story", async (_, isController) => {
  const { cluster, controller } = await trio();
  const victim = isController ? controller : (controller % 3) + 1;
  await appoint(cluster, victim);
  const writes = stream(cluster);
  await cluster.until(() => writes.acknowledged.length >= 20);

  cluster.crash(victim);
  const { failureTimeoutMs } = cluster.settings;
  // A refused connection is acted on without waiting for the timeout.
  await cluster.within(failureTimeoutMs / 2, "a failover", cluster.leader({ not: victim }));
  await cluster.until(() => writes.acknowledged.length >= 40);
  const acknowledged = await writes.finish();
  await cluster.heal();

  const { leader } = cluster.partition;
  expect(await cluster.read()).toEqual(acknowledged);
  expect(stored(cluster, victim)).toEqual(acknowledged);
  expect(await metric(cluster, leader, "isr_shrinks_total")).toBe(1);
  expect(await metric(cluster, leader, "isr_expands_total")).toBe(1);
  expect(await metric(cluster, cluster.controller ?? 0, "failovers_total", '"elected"')).toBe(1);
});

test("a leader that falls silent is replaced only after the timeout", async () => {
  const { cluster, leader } = await controllerApart();
  cluster.losePower(leader);

  await cluster.sleep(cluster.settings.failureTimeoutMs / 2);

  expect(cluster.partition.leader).toBe(leader);
  await cluster.leader({ not: leader });
});

test("a controller that was paused does not take its own silence for that of the others", async () => {
  const { cluster } = await trio();
  const states = comingStates(cluster);

  for (const { nodeId } of cluster.nodes) cluster.pause(nodeId);
  await cluster.sleep(5 * cluster.settings.failureTimeoutMs);
  await cluster.heal();
  await cluster.sleep(cluster.settings.failureTimeoutMs);

  expect(states).toEqual([]);
});

const returns = [1, 2, 3].flatMap((first) => [1, 2, 3].filter((id) => id !== first).map((second) => [first, second]));

test.each(returns)("after all three are killed, broker %i and then broker %i are enough", async (first, second) => {
  const { cluster } = await trio();
  const absent = 6 - first - second;
  const writes = stream(cluster);
  await cluster.until(() => writes.acknowledged.length >= 10);
  // The one that stays away is silent, so the other, whose port refuses for a while, is the first to be called dead.
  cluster.losePower(absent);
  cluster.crash(first, second);
  const states = comingStates(cluster);

  await cluster.start(first);
  await cluster.sleep(200);
  await cluster.start(second);
  await cluster.leader({ not: absent });
  await cluster.until(() => writes.acknowledged.length >= 20);

  expect(await writes.finish()).toEqual(await cluster.read());
  expect(states.map(({ reason }) => reason)).toContainEqual(expect.stringContaining("most recent log"));
  await cluster.heal();
  expect(stored(cluster, absent)).toEqual(writes.acknowledged);
});

test("a dead broker's leaderships are spread evenly, and return to it when it is back", async () => {
  const { cluster } = await trio({ settings: { preferredLeaderDelayMs: 1000 } });
  await cluster.withClient(({ admin }) => admin.createTopic("wide", { partitions: 11 }));
  await cluster.settle();
  expect(leaderships(cluster)).toEqual([4, 4, 4]);

  cluster.crash(2);
  await cluster.until(() => leaderships(cluster)[1] === 0);
  expect(leaderships(cluster)).toEqual([6, 0, 6]);

  await cluster.heal();
  expect(leaderships(cluster)).toEqual([6, 0, 6]);
  await cluster.until(() => cluster.metadata.partitions.every(({ leader, replicas }) => leader === replicas[0]));
  expect(leaderships(cluster)).toEqual([4, 4, 4]);
});

test("a rolling restart hands each leadership over, and a stream through it sees no error", async () => {
  const { cluster } = await trio();
  for (const { disk } of cluster.nodes) disk.latency.syncMs = 5;
  const writes = stream(cluster);
  const states = comingStates(cluster);

  for (let round = 0; round < 3; round++) {
    const count = writes.acknowledged.length;
    await cluster.until(() => cluster.isr.length === 3 && writes.acknowledged.length > count + 10);
    const { leader } = cluster.partition;
    const earlier = states.length;
    await cluster.stop(leader);
    expect(states[earlier]?.reason).toBe(`broker ${leader} is stopping`);
    await cluster.start(leader);
  }

  expect(await writes.finish()).toEqual(await cluster.read());
  expect(states.map(({ leader }) => leader)).not.toContain(noLeader);
  expect(cluster.nodes.flatMap(({ nodeId }) => logged(cluster, nodeId, 'start="unclean"'))).toEqual([]);
});

test("a stopping leader first confirms the write that is under way", async () => {
  const { cluster, leader } = await trio();
  const cut = cluster.hold({ lane: "bulk" });
  const outcome = cluster.offer(leader, "a");
  await cluster.until(() => cluster.log(leader)?.endOffset === 1);

  const stopped = cluster.stop(leader);
  await cluster.sleep(200);
  expect(await cluster.offer(leader, "too late")()).toMatchObject({ code: "UNAVAILABLE" });
  cut.release();
  await stopped;

  expect(await outcome()).toMatchObject({ baseOffset: 0 });
});

test("a removed partition's metric series go with it", async () => {
  const { cluster } = await trio();
  await commit(cluster, "a");
  await cluster.read();
  for (const { nodeId } of cluster.nodes) expect(await scrape(cluster, nodeId)).toContain('topic="orders"');

  await cluster.withClient(({ admin }) => admin.deleteTopic("orders"));
  await cluster.settle();

  for (const { nodeId } of cluster.nodes) expect(await scrape(cluster, nodeId)).not.toContain('topic="orders"');
});

test("a report that a broker was silent, made before it came back, does not unseat a leader", async () => {
  const { cluster, leader, other } = await controllerApart({ topicSettings: { "min.insync.replicas": 3 } });
  const states = comingStates(cluster);

  // The leader's and the follower's reports are renewed at different moments, so either may be the older one.
  for (const awayMs of [500, 550, 600, 650, 700, 750]) {
    cluster.crash(other);
    await cluster.sleep(awayMs);
    await cluster.heal();
    await cluster.sleep(300);
  }

  expect(states.filter((state) => state.leader !== leader).map(({ reason }) => reason)).toEqual([]);
});
