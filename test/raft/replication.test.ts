import { expect, test } from "vitest";
import { CoreCluster } from "./core-cluster.js";

const numbered = (count: number): string[] => Array.from({ length: count }, (_, at) => `command-${at}`);

test("followers apply a commit without waiting for a heartbeat", () => {
  const cluster = CoreCluster.led(3);
  cluster.propose(1, "a");
  cluster.settle();
  expect(cluster.nodes.map(({ commands }) => commands)).toEqual([["a"], ["a"], ["a"]]);
});

test("only flushed copies count towards a commit, the leader's own included", () => {
  const cluster = CoreCluster.led(3);
  cluster.node(1).isDiskStalled = true;
  cluster.node(2).isDiskStalled = true;
  cluster.propose(1, "a");
  cluster.settle();
  expect(cluster.node(1).commands).toEqual([]);

  cluster.node(1).isDiskStalled = false;
  cluster.settle();
  expect(cluster.node(1).commands).toEqual(["a"]);
});

test("paused-leader: what a deposed leader could not commit is replaced, and that is not taken for damage", () => {
  const cluster = CoreCluster.led(3);
  cluster.isolate(1);
  cluster.propose(1, "lost-1", "lost-2", "lost-3");
  cluster.tick(8, [2, 3]);
  cluster.propose(cluster.core(2).leader ?? 0, "kept");
  cluster.heal();
  cluster.tick(2);

  expect(cluster.node(1).commands).toEqual(["kept"]);
  cluster.restart(1);
  expect(cluster.core(1).isRepairing).toBe(false);
});

test("an entry of an earlier term is not committed by counting its copies", () => {
  const cluster = CoreCluster.led(3, { limits: { messageEntries: 1 } });
  cluster.isolate(1);
  cluster.propose(1, "old");
  cluster.settle();
  cluster.restart(1);
  cluster.drops = ({ body }) => body.kind === "append" && body.entries.some(({ term }) => term === 2);
  cluster.tick(1);

  expect(cluster.leaders).toEqual([1]);
  expect(cluster.node(2).disk.entries.at(-1)?.command.toString()).toBe("old");
  expect(cluster.node(1).commands).toEqual([]);
});

test("a follower behind the snapshot gets it in chunks, through loss and its own restart", () => {
  const cluster = CoreCluster.led(3, { snapshotEntries: 4, limits: { messageBytes: 32 } });
  cluster.crash(3);
  for (const command of numbered(20)) {
    cluster.propose(1, command);
    cluster.settle();
  }
  cluster.restart(3);
  cluster.drops = ({ body }) => body.kind === "chunk" && body.startByte >= 96;
  cluster.tick(2);
  expect(cluster.node(3).commands).toEqual([]);

  cluster.restart(3);
  cluster.heal();
  cluster.tick(1);
  expect(cluster.node(3).commands).toEqual(numbered(20));
  const sizes = cluster.delivered.flatMap(({ body }) => (body.kind === "chunk" ? [body.data.length] : []));
  expect(Math.max(...sizes)).toBe(32);
});

test("a follower that does not answer is sent a bounded number of bounded appends", () => {
  const cluster = CoreCluster.led(3, { limits: { messageBytes: 20, appendsInFlight: 2 } });
  cluster.input(1, (core) => {
    for (const command of numbered(10)) core.propose(Buffer.from(command));
  });
  const sent = cluster.inFlight.filter(({ to }) => to.nodeId === 2);
  expect(sent.map(({ body }) => body.kind === "append" && body.entries.length)).toEqual([2, 2]);
  cluster.settle();
  expect(cluster.node(2).commands).toEqual(numbered(10));
});

test.each([{ uncommittedEntries: 2 }, { uncommittedBytes: 8 }])("proposals beyond %o wait for a commit", (limits) => {
  const cluster = CoreCluster.led(3, { limits });
  cluster.propose(1, "four", "more");
  expect(cluster.core(1).propose(Buffer.from("x"))).toBe("busy");
  cluster.settle();
  expect(cluster.core(1).propose(Buffer.from("x"))).toBe(4);
});
