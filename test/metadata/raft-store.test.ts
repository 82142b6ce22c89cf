import { describe, expect, test } from "vitest";
import { defaultLimits } from "../../src/raft/limits.js";
import { failureTimeoutMs, RaftCluster, raftDirectory } from "./raft-cluster.js";
import { describeStoreContract } from "./store-contract.js";

for (const size of [1, 3]) {
  describeStoreContract(`RaftStore on ${size} node(s)`, size, async () => {
    const cluster = new RaftCluster(size);
    const { scheduler, network } = cluster.world;
    for (const id of cluster.ids) await cluster.open(id);
    return {
      stores: new Map(cluster.ids.map((id) => [id, cluster.store(id)])),
      run: (task) => scheduler.run(task),
      until: (condition) => scheduler.until(condition),
      reopen: async (id) => {
        await scheduler.run(cluster.store(id).close());
        expect(cluster.machine(id).disk.openFiles).toBe(0);
        return cluster.open(id);
      },
      cutOff: (id) => network.isolate(`node${id}`).release,
    };
  });
}

async function simulatedMs(cluster: RaftCluster, task: () => Promise<unknown>): Promise<number> {
  const startMs = cluster.world.scheduler.nowMs;
  await task();
  return cluster.world.scheduler.nowMs - startMs;
}

describe("in simulated time", () => {
  test.each([1, 3, 5])("%i node(s) found a cluster, and restart, well within an election timeout", async (size) => {
    const cluster = new RaftCluster(size);
    const start = (): Promise<unknown> => cluster.start(...cluster.ids).then(() => cluster.elected());
    expect(await simulatedMs(cluster, start)).toBeLessThan(250);
    for (const id of cluster.ids) cluster.machine(id).losePower();
    expect(await simulatedMs(cluster, start)).toBeLessThan(250);
    expect(cluster.clusterIds.size).toBe(1);
  });

  test.each([3, 5])("a killed controller of %i is replaced within 100 ms", async (size) => {
    for (let seed = 0; seed < 8; seed++) {
      const cluster = await RaftCluster.started(size, seed);
      const controller = await cluster.elected();
      void controller.put({ a: "1" });
      await cluster.world.scheduler.sleep(seed / 2);
      cluster.machine(controller.nodeId).crash();
      expect(await simulatedMs(cluster, () => cluster.elected())).toBeLessThan(100);
    }
  });

  test("a silent controller is replaced within the failure timeout", async () => {
    const cluster = await RaftCluster.started(3);
    cluster.machine((await cluster.elected()).nodeId).losePower();
    expect(await simulatedMs(cluster, () => cluster.elected())).toBeLessThan(failureTimeoutMs);
  });

  test("a pause of every node causes no election", async () => {
    const cluster = await RaftCluster.started(3);
    const { token } = await cluster.elected();
    for (const id of cluster.ids) cluster.machine(id).process?.pause();
    await cluster.world.scheduler.sleep(10 * failureTimeoutMs);
    for (const id of cluster.ids) cluster.machine(id).process?.resume();
    await cluster.world.scheduler.sleep(failureTimeoutMs);
    expect(cluster.controller?.token).toBe(token);
  });

  test("withdrawing returns at once when no other voter runs", async () => {
    const cluster = await RaftCluster.started(3);
    const controller = await cluster.elected();
    for (const id of cluster.ids) if (id !== controller.nodeId) cluster.machine(id).crash();
    await cluster.world.scheduler.sleep(50);
    expect(await simulatedMs(cluster, () => cluster.world.scheduler.run(controller.store.withdraw()))).toBe(0);
  });
});

describe("founding", () => {
  test("waits for every member, and says for whom", async () => {
    const cluster = new RaftCluster(3);
    await cluster.start(1, 2);
    await cluster.world.scheduler.sleep(6000);
    expect(cluster.store(1).status()).toMatchObject({ role: "joining", term: 0 });
    expect(cluster.logLines).toContainEqual(expect.objectContaining({ nodeId: 1, waitingFor: [3] }));
    await cluster.start(3);
    await cluster.whole();
  });

  test("is refused, with a log line, while the members differ", async () => {
    const cluster = new RaftCluster(3);
    await cluster.start(1, 3);
    await cluster.open(2, [1, 2]);
    await cluster.world.scheduler.sleep(3000);
    expect(cluster.clusterIds.size).toBe(0);
    expect(cluster.logLines).toContainEqual(expect.objectContaining({ nodeId: 1, peer: 2, peerMembers: [1, 2] }));
  });

  test.each(["loses power", "is wiped"])("ends in one cluster whenever one node %s", async (fault) => {
    for (let seed = 0; seed < 45; seed++) {
      const cluster = new RaftCluster(3, seed);
      const victim = 1 + (seed % 3);
      await cluster.start(...cluster.ids);
      await cluster.world.scheduler.sleep(seed * 1.5);
      if (fault === "is wiped") cluster.wipe(victim);
      else cluster.machine(victim).losePower();
      await cluster.start(victim);
      await cluster.whole();
      expect(cluster.clusterIds.size).toBe(1);
    }
  });

  test("watchers see nothing until the cluster id is taken, and a refusal is fatal", async () => {
    const cluster = await RaftCluster.started(1);
    await cluster.put({ a: "1" });
    let refuse = (_: Error): void => {};
    cluster.onClusterId = () =>
      new Promise((_, reject) => {
        refuse = reject;
      });
    await cluster.start(1);
    await cluster.world.scheduler.sleep(1000);
    expect([cluster.user(1).entries.size, cluster.user(1).token]).toEqual([0, undefined]);

    refuse(new Error("another cluster"));
    await cluster.world.scheduler.until(() => cluster.fatalErrors.length > 0);
    expect(cluster.fatalErrors).toEqual([new Error("another cluster")]);
  });
});

test("voter-with-amnesia: every disk is replaced in turn, and nothing is lost", async () => {
  const cluster = await RaftCluster.started(3);
  for (const id of cluster.ids) {
    await cluster.put({ [`before-${id}`]: "x".repeat(200_000) });
    cluster.wipe(id);
    await cluster.start(id);
    await cluster.whole();
  }
  for (const id of cluster.ids)
    expect([...cluster.user(id).entries.keys()]).toEqual(["before-1", "before-2", "before-3"]);
  expect(cluster.clusterIds.size).toBe(1);
});

test("writes made together share one flush of the log, and too many are refused", async () => {
  const cluster = await RaftCluster.started(1);
  const controller = await cluster.elected();
  let flushes = 0;
  cluster.machine(1).disk.observe(({ kind, path }) => {
    if (kind === "sync" && path === `${raftDirectory}/log`) flushes++;
  });
  const writes = Array.from({ length: defaultLimits.uncommittedEntries }, () => controller.put({ a: "1" }));
  await expect(controller.put({ a: "2" })).rejects.toThrow("BROKER_BUSY");
  await cluster.world.scheduler.run(Promise.all(writes));
  expect(flushes).toBe(1);
});

test("disk-full: writes end as unknown, and the store resumes unaided", async () => {
  const cluster = await RaftCluster.started(1);
  cluster.machine(1).disk.setFreeBytes(10);
  await expect(cluster.put({ a: "1" })).rejects.toThrow("OUTCOME_UNKNOWN");
  cluster.machine(1).disk.setFreeBytes(Number.POSITIVE_INFINITY);
  await cluster.put({ b: "2" });
  expect(cluster.user(1).entries.has("b")).toBe(true);
  expect(cluster.fatalErrors).toEqual([]);
});

test("fsync-fails: the store stops and does not flush again", async () => {
  const cluster = await RaftCluster.started(1);
  let flushes = 0;
  cluster.machine(1).disk.observe(({ kind }) => {
    if (kind === "sync") flushes++;
  });
  cluster.machine(1).disk.failNext(({ kind }) => kind === "sync");
  await expect(cluster.put({ a: "1" })).rejects.toThrow("OUTCOME_UNKNOWN");
  expect(cluster.fatalErrors).toMatchObject([{ code: "STORAGE_FAILED" }]);
  expect(flushes).toBe(1);
});
