import { describe, expect, test } from "vitest";
import { maxElectionTicks, minElectionTicks } from "../../src/raft/limits.js";
import { CoreCluster } from "./core-cluster.js";

describe("without waiting for a timeout", () => {
  test.each([1, 3, 5])("%i nodes that start together elect the first in rank, in one term", (size) => {
    const cluster = new CoreCluster(size);
    cluster.runRetries();
    expect(cluster.leaders).toEqual([1]);
    expect(cluster.core(1).term).toBe(1);
  });

  test("a killed leader is replaced", () => {
    const cluster = CoreCluster.led(3);
    cluster.kill(1);
    expect(cluster.node(2).retryInMs).toBeLessThan(cluster.node(3).retryInMs ?? 0);
    cluster.runRetries();
    expect(cluster.leaders).toEqual([2]);
  });

  test("the first in rank has the shorter log, so the node that refuses it campaigns", () => {
    const cluster = CoreCluster.led(3);
    cluster.isolate(2);
    cluster.propose(1, "a");
    cluster.settle();
    cluster.heal();

    cluster.kill(1);
    cluster.retry(2);
    cluster.settle();

    expect(cluster.leaders).toEqual([3]);
    expect(cluster.node(2).commands).toEqual(["a"]);
  });

  test("a try that comes before the other has noticed is repeated", () => {
    const cluster = CoreCluster.led(3);
    cluster.kill(1, [2]);
    cluster.runRetries();
    expect(cluster.leaders).toEqual([]);

    cluster.input(3, (core) => core.peerGone(1));
    cluster.retry(2);
    cluster.settle();
    expect(cluster.leaders).toEqual([2]);
  });

  test("two nodes that ask at the same moment do not split the vote", () => {
    const cluster = CoreCluster.led(3);
    cluster.kill(1);
    cluster.retry(3);
    cluster.retry(2);
    cluster.settle();
    expect(cluster.leaders).toEqual([2]);
    expect(cluster.core(2).term).toBe(2);
  });

  test("a leader that restarts before anyone misses it is elected again", () => {
    const cluster = CoreCluster.led(3);
    cluster.restart(1);
    cluster.retry(1);
    cluster.settle();
    expect(cluster.leaders).toEqual([1]);
  });
});

test("a silent leader is replaced after an election timeout, and not before", () => {
  const cluster = CoreCluster.led(3);
  cluster.crash(1);
  cluster.tick(minElectionTicks - 1);
  expect(cluster.leaders).toEqual([]);
  cluster.tick(maxElectionTicks - minElectionTicks + 1);
  expect(cluster.leaders).toHaveLength(1);
});

test("quick tries do not start new terms while a voter's disk is slow", () => {
  const cluster = CoreCluster.led(3);
  cluster.kill(1);
  cluster.node(3).isDiskStalled = true;
  for (let round = 0; round < 5; round++) cluster.runRetries();
  expect(cluster.leaders).toEqual([]);

  cluster.node(3).isDiskStalled = false;
  cluster.settle();
  expect(cluster.leaders).toEqual([2]);
  expect(cluster.core(2).term).toBe(2);
});

test("a vote survives a restart, so a term has one", () => {
  const cluster = new CoreCluster(3);
  const ask = (id: number): void => {
    const body = { kind: "vote", last: { term: 0, index: 0 } } as const;
    cluster.deliver({ from: cluster.node(id).self, to: cluster.node(3).self, term: 1, body });
  };
  ask(1);
  expect(cluster.inFlight).toEqual([]);
  cluster.flush(3);
  cluster.restart(3);
  ask(2);
  expect(cluster.inFlight.map(({ to, body }) => [to.nodeId, body])).toEqual([
    [1, { kind: "voteReply", granted: true }],
    [2, { kind: "voteReply", granted: false }],
  ]);
});

describe("flapping-voter", () => {
  test("a voter that cannot hear the leader but reaches the rest deposes nobody", () => {
    const cluster = CoreCluster.led(3);
    cluster.drops = ({ from, to }) => from.nodeId === 1 && to.nodeId === 3;
    cluster.tick(40);
    cluster.heal();
    cluster.tick(1);
    expect(cluster.nodes.map(({ core }) => [core?.term, core?.leader])).toEqual(Array(3).fill([1, 1]));
  });

  test("a wrong report that the leader is gone deposes nobody", () => {
    const cluster = CoreCluster.led(3);
    cluster.input(2, (core) => core.peerGone(1));
    cluster.runRetries();
    cluster.tick(1);
    expect([cluster.core(2).term, cluster.core(2).leader]).toEqual([1, 1]);
  });

  test("a leader that is heard but hears nobody steps down, which frees its followers", () => {
    const cluster = CoreCluster.led(3);
    cluster.drops = ({ to }) => to.nodeId === 1;
    cluster.tick(2 * maxElectionTicks + 1);
    expect(cluster.leaders).toHaveLength(1);
    expect(cluster.leaders).not.toEqual([1]);
  });
});

test("slow-leader: a leader whose disk stalls steps down and names a successor", () => {
  const cluster = CoreCluster.led(3);
  cluster.node(1).isDiskStalled = true;
  cluster.propose(1, "a");
  cluster.tick(maxElectionTicks - 1);
  expect(cluster.leaders).toEqual([1]);
  cluster.tick(1);
  expect(cluster.leaders).toEqual([2]);
  expect(cluster.node(2).commands).toEqual(["a"]);
});

describe("a leader that withdraws", () => {
  test("hands over to the most up-to-date voter, and takes no proposal meanwhile", () => {
    const cluster = CoreCluster.led(3);
    cluster.isolate(2);
    cluster.propose(1, "a");
    cluster.settle();

    cluster.input(1, (core) => core.setStanding(false));
    expect(cluster.core(1).propose(Buffer.from("b"))).toBe("not-leader");
    cluster.settle();
    expect(cluster.leaders).toEqual([3]);
  });

  test("gives up at once when the others have withdrawn too, and goes on serving", () => {
    const cluster = CoreCluster.led(3);
    for (const id of [3, 2, 1]) cluster.input(id, (core) => core.setStanding(false));
    cluster.settle();
    expect(cluster.core(1).isTransferring).toBe(false);
    cluster.propose(1, "a");
    cluster.settle();
    expect(cluster.node(1).commands).toEqual(["a"]);
  });
});

test("a withdrawn node with the only complete log leads just long enough to hand over", () => {
  const cluster = CoreCluster.led(3);
  cluster.input(3, (core) => core.setStanding(false));
  cluster.isolate(2);
  cluster.propose(1, "a");
  cluster.settle();
  cluster.heal();

  cluster.kill(1);
  cluster.tick(2);
  expect(cluster.leaders).toEqual([2]);
  expect(cluster.node(2).commands).toEqual(["a"]);
});
