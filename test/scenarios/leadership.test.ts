import { expect, test } from "vitest";
import { noLeader } from "../../src/metadata/records.js";
import {
  appoint,
  atTheMoment,
  batchOf,
  commit,
  controllerApart,
  deafen,
  fetchAt,
  onSegments,
  send,
  sideline,
  trio,
} from "./steering.js";
import { comingStates, logged, roleOf, stored, viewOf } from "./watching.js";

test("offset-written-twice: a leader whose write failed writes nothing more in that epoch", async () => {
  const { cluster, leader, followers, controller } = await controllerApart();
  await commit(cluster, "a");
  const { leaderEpoch } = cluster.partition;
  const { disk } = cluster.node(leader);
  const slowWrite = disk.stall(onSegments("write"));
  const outcome = cluster.offer(leader, "taken from memory");
  await cluster.until(() => followers.every((nodeId) => cluster.log(nodeId)?.durableOffset === 2));
  cluster.hold({ from: leader, to: controller });
  disk.failNext(onSegments("write"));
  slowWrite.cancel();
  expect(await outcome()).toMatchObject({ code: "OUTCOME_UNKNOWN" });
  await cluster.until(() => cluster.log(leader)?.endOffset === 1);

  expect(await cluster.offer(leader, "twin", { acks: 1 })()).toMatchObject({ code: "LEADER_NOT_AVAILABLE" });

  expect(cluster.partition).toMatchObject({ leader, leaderEpoch });
  await cluster.heal();
  expect(stored(cluster, leader)).toEqual(["a", "taken from memory"]);
});

test("offset-written-twice: a leader that restarts without its last batch does not resume its epoch", async () => {
  const { cluster, leader, followers, controller } = await controllerApart();
  await commit(cluster, "a");
  const { leaderEpoch, leaderBrokerEpoch } = cluster.partition;
  const slowWrite = cluster.node(leader).disk.stall(onSegments("write"));
  cluster.offer(leader, "taken from memory");
  await cluster.until(() => followers.every((nodeId) => cluster.log(nodeId)?.durableOffset === 2));
  cluster.losePower(leader);
  slowWrite.cancel();
  await cluster.start(leader);
  // The controller's next write, which would end the epoch, is kept from being committed.
  const raftWrites = ({ path }: { path: string }): boolean => path.includes("/raft/");
  const stalls: { cancel(): void }[] = [];
  await atTheMoment(
    cluster,
    () => cluster.metadata.brokers.get(leader)?.epoch !== leaderBrokerEpoch,
    () => stalls.push(...[controller, ...followers].map((nodeId) => cluster.node(nodeId).disk.stall(raftWrites))),
  );
  await cluster.until(() => cluster.log(leader)?.endOffset === 1);

  expect(await cluster.offer(leader, "twin", { acks: 1 })()).toMatchObject({ code: "LEADER_NOT_AVAILABLE" });

  expect(cluster.partition).toMatchObject({ leader, leaderEpoch });
  for (const stall of stalls) stall.cancel();
  await cluster.heal();
  expect(stored(cluster, leader)).toEqual(["a", "taken from memory"]);
});

test("slow-leader: a leader whose disk stalls resigns, and blames no follower", async () => {
  const { cluster, leader, followers } = await trio();
  await commit(cluster, "a");
  const states = comingStates(cluster);
  const stall = cluster.node(leader).disk.stall(onSegments("sync"));

  await cluster.produce("b");

  expect(states).toMatchObject([{ reason: `broker ${leader} resigned because its disk has stalled` }]);
  expect(cluster.isr).toEqual(followers.toSorted());
  stall.cancel();
  await cluster.heal();
  expect(await cluster.read()).toEqual(["a", "b"]);
});

test("slow-leader: followers whose fetches stay parked for longer than the lag limit are not late", async () => {
  const { cluster, leader } = await trio({ settings: { replicaLagTimeMaxMs: 1000, replicaFetchMaxWaitMs: 400 } });
  await commit(cluster, "a");
  const states = comingStates(cluster);

  await cluster.sleep(3000);
  // Their lag counts from this write, and not from when they last had something to report.
  const delay = cluster.hold({ from: leader, lane: "bulk" });
  const outcome = cluster.offer(leader, "b");
  await cluster.sleep(700);
  delay.release();

  expect(await outcome()).toMatchObject({ baseOffset: 1 });
  expect(states).toEqual([]);
});

test("leader-cut-from-followers: leadership moves to the replicas that reach each other", async () => {
  const { cluster, leader, followers } = await controllerApart();
  await commit(cluster, "a");
  for (const nodeId of followers) {
    cluster.hold({ from: leader, to: nodeId });
    cluster.hold({ from: nodeId, to: leader });
  }
  const states = comingStates(cluster);

  await cluster.produce("b");

  expect(cluster.metadata.brokers.get(leader)?.state).toBe("active");
  expect(followers).toContain(cluster.partition.leader);
  expect(states.map(({ reason }) => reason)).toContain(`broker ${leader} cannot reach its followers`);
  await cluster.heal();
  expect(await cluster.read()).toEqual(["a", "b"]);
});

test("paused-leader: a write that waited through the pause is not acknowledged by the successor's mark", async () => {
  const { cluster, leader } = await trio();
  await commit(cluster, "a");
  const cut = cluster.hold({ from: leader, lane: "bulk" });
  const outcome = cluster.offer(leader, "frozen");
  await cluster.until(() => cluster.log(leader)?.durableOffset === 2);
  cluster.pause(leader);
  const successor = await cluster.leader({ not: leader });
  cut.release();
  expect(await cluster.offer(successor, "b")()).toMatchObject({ baseOffset: 1 });
  expect(roleOf(cluster, leader)).toBe("leader");

  await cluster.heal();

  expect(await outcome()).toMatchObject({ code: "OUTCOME_UNKNOWN" });
  expect(stored(cluster, leader)).toEqual(["a", "b"]);
});

test("paused-leader: a read that returns from the disk after the epoch has ended is not served", async () => {
  const { cluster, leader, follower } = await trio({ settings: { scrubBytesPerSecond: 0 } });
  await commit(cluster, "a");
  await appoint(cluster, follower);
  await cluster.settle();
  const stall = cluster.node(follower).disk.stall(onSegments("read"));
  const result = fetchAt(cluster, follower, 0);
  await cluster.sleep(50);

  await appoint(cluster, leader);
  await cluster.until(() => roleOf(cluster, follower) === "follower");
  stall.cancel();

  expect((await result).error?.message).toContain("The leadership of orders/0 is changing");
});

test("paused-leader: nor is such a read sent to a follower that has not heard of the next epoch", async () => {
  const { cluster, leader, follower, other: behind } = await controllerApart({ settings: { scrubBytesPerSecond: 0 } });
  const sidelined = await sideline(cluster, behind);
  await cluster.produce("a");
  await appoint(cluster, follower);
  const { leaderEpoch } = cluster.partition;
  let reads = 0;
  const stall = cluster.node(follower).disk.stall((operation) => onSegments("read")(operation) && ++reads > 0);
  sidelined.release();
  await cluster.until(() => reads > 0);

  deafen(cluster, behind);
  await appoint(cluster, leader);
  await cluster.until(() => roleOf(cluster, follower) === "follower");
  stall.cancel();
  await cluster.sleep(200);

  expect(viewOf(cluster, behind)?.leaderEpoch).toBe(leaderEpoch);
  expect(stored(cluster, behind)).toEqual([]);
  await cluster.heal();
  expect(stored(cluster, behind)).toEqual(["a"]);
});

test("controller-dies-mid-election: a decision that only the dead controller knew of is still carried out", async () => {
  const { cluster, leader, followers, controller } = await controllerApart();
  await commit(cluster, "a");
  cluster.crash(leader);

  await atTheMoment(
    cluster,
    () => cluster.partition.leader !== leader,
    () => cluster.crash(controller),
  );

  const { leader: chosen, leaderEpoch } = cluster.partition;
  expect(followers.map((nodeId) => viewOf(cluster, nodeId)?.leader)).toEqual([leader, leader]);
  await cluster.produce("b");
  expect(cluster.partition).toMatchObject({ leader: chosen, leaderEpoch });
  await cluster.heal();
  expect(await cluster.read()).toEqual(["a", "b"]);
});

test("controller-dies-mid-election: a deposed controller's uncommitted decision never takes effect", async () => {
  const { cluster, leader, controller } = await controllerApart();
  await commit(cluster, "a");
  const { leaderEpoch } = cluster.partition;
  // It is refused by the dead leader's port and decides, but can tell nobody.
  for (const { nodeId } of cluster.nodes) if (nodeId !== leader) cluster.hold({ from: controller, to: nodeId });
  cluster.crash(leader);
  await cluster.sleep(500);
  expect(cluster.controller).toBe(controller);
  expect(viewOf(cluster, controller)).toMatchObject({ leader, leaderEpoch });
  cluster.pause(controller);
  const successor = await cluster.leader({ not: leader });
  await cluster.offer(successor, "b")();
  const states = comingStates(cluster);

  await cluster.heal();

  expect(logged(cluster, controller, "controller pass did not finish")).not.toEqual([]);
  expect(states.filter((state) => state.leader !== successor)).toEqual([]);
  expect(await cluster.read()).toEqual(["a", "b"]);
});

test.each([
  ["forward", 86_400_000],
  ["back", -86_400_000],
])("clock-step: after a day's step %s, no timeout fires early or late", async (_, stepMs) => {
  const { cluster, leader } = await trio();
  const cut = cluster.hold({ lane: "bulk" });
  const waiting = cluster.offer(leader, "a", { timeoutMs: 5000 });
  await cluster.sleep(10);
  const states = comingStates(cluster);

  for (const { machine } of cluster.nodes) machine.stepWallClock(stepMs);
  await cluster.sleep(1000);
  cut.release();

  expect(await waiting()).toMatchObject({ baseOffset: 0 });
  expect(states).toEqual([]);
  cluster.pause(leader);
  expect(await cluster.within(10_000, "a failover", cluster.leader({ not: leader }))).not.toBe(noLeader);
});

test("retry-across-failover: the new leader knows the last five batches, and confirms them once committed", async () => {
  const { cluster, leader, followers } = await trio();
  const sequences = [0, 1, 2, 3, 4];
  for (const sequence of sequences) {
    if (sequence === 4) for (const to of followers) cluster.holdAfterNextBatch({ from: leader, to });
    await send(cluster, leader, batchOf(`r${sequence}`, sequence));
  }
  const cut = cluster.hold({ lane: "bulk" });
  cluster.crash(leader);
  const successor = await cluster.leader({ not: leader });

  await expect(send(cluster, successor, batchOf("r4", 4), 300)).rejects.toMatchObject({ code: "TIMED_OUT" });
  cut.release();

  for (const sequence of sequences) {
    const result = await send(cluster, successor, batchOf(`r${sequence}`, sequence));
    expect(result).toMatchObject({ baseOffset: sequence, duplicate: true });
  }
  expect(await cluster.read()).toEqual(["r0", "r1", "r2", "r3", "r4"]);
});

test("retry-across-failover: the leader dies with the answer, and the client's retry gets the first offset", async () => {
  const { cluster, leader, followers } = await trio();
  await commit(cluster, "a");
  const stall = cluster.node(leader).disk.stall(onSegments("sync"));
  const delivery = cluster.produce("b");
  await cluster.until(() => followers.every((nodeId) => cluster.log(nodeId)?.durableOffset === 2));

  cluster.crash(leader);
  stall.cancel();

  expect(await delivery).toMatchObject({ offset: 1 });
  expect(logged(cluster, cluster.partition.leader, '"duplicate":true')).toHaveLength(1);
  expect(await cluster.read()).toEqual(["a", "b"]);
});
