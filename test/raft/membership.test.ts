import { describe, expect, test } from "vitest";
import { CoreCluster } from "./core-cluster.js";

/** Each membership in a node's log, as "voters|learners" by disk number. Founders have disks 1 to n. */
function membershipsOf(cluster: CoreCluster, id: number): string[] {
  return cluster.node(id).disk.entries.flatMap(({ membership }) => {
    const lists = membership ? [membership.voters, membership.learners] : [];
    const text = lists.map((members) => members.map(({ diskId }) => diskId.replace("disk-", "")).join()).join("|");
    return membership ? [text] : [];
  });
}

/** Node 1 leads, and has committed "a" with node 2 alone. */
function committedWithoutNode3(): CoreCluster {
  const cluster = CoreCluster.led(3);
  cluster.isolate(3);
  cluster.propose(1, "a");
  cluster.settle();
  cluster.heal();
  expect(cluster.node(1).commands).toEqual(["a"]);
  return cluster;
}

describe("voter-with-amnesia", () => {
  test("a wiped voter does not help to elect a node that lacks a committed entry", () => {
    const cluster = committedWithoutNode3();
    cluster.kill(1);
    cluster.wipe(2);
    cluster.tick(30);
    expect(cluster.leaders).toEqual([]);

    cluster.restart(1);
    cluster.tick(10);
    expect(cluster.nodes.map(({ commands }) => commands)).toEqual([["a"], ["a"], ["a"]]);
  });

  test("a voter with a shortened log votes by its record and does not campaign, across restarts too", () => {
    const cluster = committedWithoutNode3();
    cluster.kill(1);
    cluster.shortenLog(2, 1);
    for (let restarts = 0; restarts < 2; restarts++) {
      cluster.tick(30);
      expect(cluster.leaders).toEqual([]);
      expect(cluster.core(2).isRepairing).toBe(true);
      cluster.restart(2);
    }

    cluster.crash(3);
    cluster.restart(1);
    cluster.tick(2);
    expect(cluster.node(2).commands).toEqual(["a"]);
    expect(cluster.core(2).isRepairing).toBe(false);
  });

  test("a repair that is cut short leaves the record where it was", () => {
    const cluster = CoreCluster.led(3, { limits: { messageEntries: 1 } });
    cluster.propose(1, "a", "b", "c");
    cluster.settle();
    cluster.shortenLog(2, 0);
    cluster.drops = ({ body }) => body.kind === "append" && body.entries.some(({ index }) => index > 2);
    cluster.tick(2);

    cluster.restart(2);
    expect(cluster.core(2).log.last.index).toBe(2);
    expect(cluster.core(2).isRepairing).toBe(true);
  });

  test("a leader refills a follower whose log went backwards within its term", () => {
    const cluster = committedWithoutNode3();
    cluster.shortenLog(2, "nothing");
    cluster.tick(1);
    expect(cluster.node(2).commands).toEqual(["a"]);
    expect(cluster.core(2).term).toBe(1);
  });

  test("lost entries that were never committed do not keep a node in repair", () => {
    const cluster = CoreCluster.led(3);
    cluster.isolate(1);
    cluster.propose(1, "a", "b", "c");
    cluster.settle();
    cluster.shortenLog(1, 1);
    cluster.heal();
    cluster.tick(10);
    expect(cluster.core(1).isRepairing).toBe(false);
  });
});

describe("a node with a new disk", () => {
  test("learns, its old voter is removed, and it is promoted", () => {
    const cluster = CoreCluster.led(3);
    cluster.wipe(3);
    expect(cluster.core(3).role).toBe("joining");
    cluster.tick(1);
    expect(membershipsOf(cluster, 1)).toEqual(["1,2,3|4", "1,2|4", "1,2,4|"]);
    expect(cluster.core(3).role).toBe("follower");
  });

  test("two of five are replaced without the voters ever being fewer than four", () => {
    const cluster = CoreCluster.led(5);
    cluster.wipe(4);
    cluster.wipe(5);
    cluster.tick(1);
    const memberships = membershipsOf(cluster, 1);
    expect(memberships.at(-1)).toBe("1,2,3,6,7|");
    expect(memberships.filter((text) => (text.split("|")[0] ?? "").split(",").length < 4)).toEqual([]);
  });

  test("counts for no commit while it is a learner", () => {
    const cluster = CoreCluster.led(3);
    cluster.wipe(3);
    cluster.isolate(2);
    cluster.propose(1, "a");
    cluster.tick(2);
    expect(cluster.core(3).role).toBe("learner");
    expect(cluster.node(1).commands).toEqual([]);
  });

  test("keeps its vote when a message from its old disk arrives late", () => {
    const cluster = CoreCluster.led(3);
    const late = cluster.delivered.findLast(({ from }) => from.nodeId === 3);
    cluster.wipe(3);
    cluster.tick(1);

    if (late) cluster.deliver(late);
    cluster.tick(2);
    expect(membershipsOf(cluster, 1).slice(3)).toEqual(["1,2,4|3", "1,2,4|"]);
  });
});

describe("two-majorities", () => {
  test("a leader starts no change while another is uncommitted", () => {
    const cluster = CoreCluster.led(5);
    cluster.wipe(4);
    cluster.wipe(5);
    cluster.isolate(2, 3);
    cluster.tick(3);
    expect(membershipsOf(cluster, 1)).toEqual(["1,2,3,4,5|6"]);
  });

  test("a new leader starts no change before it has committed in its own term", () => {
    const cluster = CoreCluster.led(5);
    cluster.wipe(5);
    cluster.kill(1);
    cluster.drops = ({ body }) => body.kind === "accepted";
    cluster.tick(3);
    expect(cluster.leaders).toEqual([2]);
    expect(membershipsOf(cluster, 2)).toEqual([]);

    cluster.heal();
    cluster.tick(2);
    expect(membershipsOf(cluster, 2).at(-1)).toBe("1,2,3,4,6|");
  });
});
