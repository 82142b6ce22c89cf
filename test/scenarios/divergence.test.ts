import { expect, onTestFinished, test, vi } from "vitest";
import { FetchSession } from "../../src/replication/fetch-session.js";
import { appoint, commit, controllerApart, deafen, endOffsetAt, fetchAt, trio, writeOnLeader } from "./steering.js";
import { logged, roleOf, stored, viewOf } from "./watching.js";

test("truncate-to-mark: a follower that restarts before it hears the mark keeps the committed record", async () => {
  const { cluster, leader, follower } = await controllerApart({ replicas: 2 });
  cluster.holdAfterNextBatch({ from: leader, to: follower });
  await cluster.produce("a");

  await cluster.restart(follower);
  await cluster.until(() => roleOf(cluster, follower) === "follower");
  await cluster.sleep(200);
  expect(cluster.log(follower)).toMatchObject({ highWaterMark: 0, endOffset: 1 });
  cluster.wipe(leader);

  expect(await cluster.leader({ not: leader })).toBe(follower);
  await cluster.heal();
  expect(await cluster.read()).toEqual(["a"]);
});

test("same-offset-twins: of two logs of one length, the one from the older epoch gives up its tail", async () => {
  const { cluster, leader, follower } = await controllerApart({
    replicas: 2,
    topicSettings: { "min.insync.replicas": 1 },
  });
  await commit(cluster, "a");
  cluster.hold({ from: leader, to: follower, lane: "bulk" });
  await writeOnLeader(cluster, "old twin");
  cluster.crash(leader);
  cluster.reset({ lane: "bulk" });
  await cluster.produce("new twin");
  cluster.crash(follower);
  expect(stored(cluster, leader)).toEqual(["a", "old twin"]);
  expect(stored(cluster, follower)).toEqual(["a", "new twin"]);

  await cluster.heal();

  expect(stored(cluster, leader)).toEqual(["a", "new twin"]);
  expect(await cluster.read()).toEqual(["a", "new twin"]);
});

test.each([
  ["each leader holds an epoch that the other never saw", 0],
  ["epochs without records lie between those that have some", 1],
])("double-failover: %s, and the follower asks until both agree", async (_, emptyTurns) => {
  const { cluster, leader: a, follower: b } = await controllerApart({ replicas: 2 });
  await commit(cluster, "shared");
  cluster.hold({ lane: "bulk" });
  await writeOnLeader(cluster, "a1");
  for (const [nodeId, value] of [
    [b, "b1"],
    [a, "a2"],
    [b, "b2"],
  ] as const) {
    for (let turn = 0; turn < emptyTurns; turn++) {
      await appoint(cluster, nodeId);
      await appoint(cluster, a + b - nodeId);
    }
    await appoint(cluster, nodeId);
    await writeOnLeader(cluster, value);
  }
  expect(stored(cluster, a)).toEqual(["shared", "a1", "a2"]);
  expect(stored(cluster, b)).toEqual(["shared", "b1", "b2"]);

  await cluster.heal();

  expect(logged(cluster, a, "cutting records")).toHaveLength(2);
  expect(stored(cluster, a)).toEqual(["shared", "b1", "b2"]);
});

test("zombie-follower: a follower that missed two elections is refused, and its offset does not count", async () => {
  const { cluster, leader, follower, other: zombie } = await controllerApart();
  await commit(cluster, "a");
  const cut = cluster.hold({ from: leader, to: follower, lane: "bulk" });
  await writeOnLeader(cluster, "replaced");
  await cluster.until(() => cluster.log(zombie)?.durableOffset === 2);
  const { leaderEpoch } = cluster.partition;
  deafen(cluster, zombie);
  await appoint(cluster, follower);
  cut.release();
  await cluster.until(() => cluster.log(leader)?.endOffset === 1);
  await appoint(cluster, leader);

  const outcome = cluster.offer(leader, "b");
  await cluster.sleep(1000);

  expect(viewOf(cluster, zombie)?.leaderEpoch).toBe(leaderEpoch);
  expect(logged(cluster, zombie, `known here in epoch ${leaderEpoch + 2}, not ${leaderEpoch}`)).not.toEqual([]);
  expect(stored(cluster, zombie)).toEqual(["a", "replaced"]);
  expect(cluster.log(leader)).toMatchObject({ endOffset: 2, highWaterMark: 1 });
  await cluster.heal();
  expect(await outcome()).toMatchObject({ baseOffset: 1 });
  expect(stored(cluster, zombie)).toEqual(["a", "b"]);
});

test("zombie-follower: the old leader's answer arrives after the election, and is dropped", async () => {
  const { cluster, leader, follower, other } = await controllerApart();
  await commit(cluster, "a");
  const late = cluster.hold({ from: leader, to: other, lane: "bulk" });
  cluster.hold({ from: leader, to: follower, dialer: follower, lane: "bulk" });
  await writeOnLeader(cluster, "replaced");
  await appoint(cluster, follower);
  await cluster.until(() => viewOf(cluster, other)?.leader === follower);

  late.release();
  await cluster.sleep(200);

  expect(stored(cluster, other)).toEqual(["a"]);
  expect(logged(cluster, other, "cutting records")).toEqual([]);
  await cluster.heal();
  expect(stored(cluster, leader)).toEqual(["a"]);
});

// The story above ends at the fetch's token, which a follower gives up with its epoch and never uses again. Only a
// leader that mixes up its positions can get an answer past that, so this one is made to.
test("zombie-follower: an answer with the right token and an older epoch is dropped", async () => {
  const { cluster, leader, follower, other } = await trio();
  await appoint(cluster, follower);
  await commit(cluster, "a");
  const { fetch } = FetchSession.prototype;
  let mislabelled = 0;
  const spy = vi.spyOn(FetchSession.prototype, "fetch").mockImplementation(function (this: FetchSession, request) {
    return fetch.call(this, request).then((reply) => {
      for (const update of reply.message.updates) {
        update.leaderEpoch--;
        if (update.sizeBytes > 0) mislabelled++;
      }
      return reply;
    });
  });
  onTestFinished(() => spy.mockRestore());
  cluster.reset({ lane: "bulk" });
  await cluster.sleep(100);

  await writeOnLeader(cluster, "b");
  await cluster.sleep(1000);

  expect(mislabelled).toBeGreaterThan(0);
  expect([stored(cluster, leader), stored(cluster, other)]).toEqual([["a"], ["a"]]);
  spy.mockRestore();
  await cluster.heal();
  expect(await cluster.read()).toEqual(["a", "b"]);
});

test("mark-before-cut: a returning leader takes no mark until it has cut, and none beyond its log", async () => {
  const { cluster, leader } = await trio({ settings: { replicaFetchMaxBytes: 1, replicaFetchIntervalMs: 5 } });
  await commit(cluster, "a");
  const cut = cluster.hold({ from: leader, lane: "bulk" });
  await writeOnLeader(cluster, "stale");
  const staleEpoch = cluster.partition.leaderEpoch;
  cluster.crash(leader);
  cluster.reset({ lane: "bulk" });
  cut.release();
  for (const value of ["b", "c", "d"]) await cluster.produce(value);
  const seen: { stale: boolean; mark: number; end: number }[] = [];
  cluster.scheduler.observe(() => {
    const log = cluster.log(leader);
    if (log === undefined) return;
    seen.push({
      stale: log.lastEpoch === staleEpoch && log.endOffset > 1,
      mark: log.highWaterMark,
      end: log.endOffset,
    });
  });

  await cluster.heal();

  expect(seen.some(({ stale }) => stale)).toBe(true);
  expect(seen.some(({ stale, end }) => !stale && end === 2)).toBe(true);
  expect(seen.filter(({ stale, mark, end }) => mark > (stale ? 1 : end))).toEqual([]);
  expect(stored(cluster, leader)).toEqual(["a", "b", "c", "d"]);
});

test("end-goes-back: a new leader with an old mark names no end, and lets a reader past that mark wait", async () => {
  const { cluster, leader, followers } = await trio();
  for (const to of followers) cluster.holdAfterNextBatch({ from: leader, to });
  await cluster.produce("a");
  expect(await endOffsetAt(cluster, leader)).toBe(1);
  cluster.hold({ lane: "bulk" });
  cluster.crash(leader);

  const successor = await cluster.leader({ not: leader });

  expect(cluster.log(successor)).toMatchObject({ highWaterMark: 0, endOffset: 1 });
  await expect(endOffsetAt(cluster, successor)).rejects.toMatchObject({ code: "OFFSET_NOT_AVAILABLE" });
  expect(await fetchAt(cluster, successor, 1)).toMatchObject({ batches: [], highWaterMark: undefined });
  await cluster.heal();
  expect(await endOffsetAt(cluster, successor)).toBe(1);
});

test("reader-past-the-cut: a consumer whose position an unclean election overtook is told so", async () => {
  const { cluster, leader, follower } = await controllerApart({
    replicas: 2,
    topicSettings: { "min.insync.replicas": 1 },
  });
  await commit(cluster, "a");
  cluster.crash(follower);
  await cluster.produce("lost");
  const positions = await cluster.withClient(async (client) => {
    const consumer = client.consume("orders");
    for await (const _ of consumer);
    return consumer.positions();
  });
  cluster.crash(leader);
  await cluster.start(follower);
  await cluster.sleep(500);
  await cluster.withClient((client) => client.admin.electLeader("orders", 0, { unclean: true }));
  for (const value of ["x", "y"]) await cluster.produce(value, {});
  expect(positions).toMatchObject([{ offset: 2 }]);
  expect(await cluster.read()).toEqual(["a", "x", "y"]);

  const resumed = cluster.withClient(async (client) => {
    for await (const _ of client.consume("orders", { from: positions }));
  });

  await expect(resumed).rejects.toMatchObject({ code: "LOG_TRUNCATED", details: { endOffset: 1 } });
});
