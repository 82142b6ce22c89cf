import { expect, test } from "vitest";
import { partitionWith } from "./scenario.js";

// Each verb must do what its name says, or the stories that are told with it prove nothing.

test("holding after the next batch gives the follower the record and keeps the mark from it", async () => {
  const { cluster, leader, follower } = await partitionWith({ replicas: 2 });
  const hold = cluster.holdAfterNextBatch({ from: leader, to: follower });
  const { offset } = await cluster.produce("a");
  await cluster.sleep(100);
  expect(cluster.log(follower)).toMatchObject({ durableOffset: 1, highWaterMark: 0 });

  await cluster.restart(follower);
  await cluster.crashAndRestart(leader);
  hold.release();
  expect(await cluster.read(offset)).toEqual(["a"]);
});

test("holding the bulk lane stops replication and leaves the heartbeats", async () => {
  const { cluster, leader, follower } = await partitionWith();
  const hold = cluster.hold({ to: follower, lane: "bulk" });
  const outcome = cluster.offer(leader, "a");
  await cluster.sleep(2 * cluster.settings.failureTimeoutMs);
  expect(cluster.log(follower)?.endOffset).toBe(0);
  expect(cluster.metadata.brokers.get(follower)?.state).toBe("active");
  hold.release();
  expect(await outcome()).toMatchObject({ baseOffset: 0 });
});

test("an isolated leader is replaced, and cannot confirm what it is offered", async () => {
  const { cluster, leader, followers } = await partitionWith();
  cluster.isolate(leader);
  const outcome = cluster.offer(leader, "stray");
  expect(followers).toContain(await cluster.leader({ not: leader }));
  await cluster.produce("a");
  await cluster.heal();
  expect(await outcome()).toMatchObject({ code: "OUTCOME_UNKNOWN" });
  expect(await cluster.read()).toEqual(["a"]);
});

test("a lost answer makes the client send the batch again", async () => {
  const { cluster } = await partitionWith();
  cluster.loseNextAnswer();
  await cluster.produce("a");
  expect(cluster.trace.lines.join("\n")).toContain('"duplicate":true');
});

test("a corrupted batch is damage that the broker finds", async () => {
  const { cluster, follower } = await partitionWith({ settings: { scrubIntervalMs: 1000 } });
  await cluster.produce("a");
  cluster.corrupt(follower, 0);
  await cluster.until(() => cluster.log(follower)?.damage.length === 1);
  await cluster.heal();
  expect(cluster.isr).toEqual([1, 2, 3]);
});

test("the next message can be awaited, and held before it arrives", async () => {
  const { cluster, leader, follower } = await partitionWith();
  cluster.offer(leader, "needle");
  await cluster.nextMessage({ from: leader, to: follower }, (bytes) => bytes.includes("needle"));
  cluster.hold({ from: leader, to: follower });
  await cluster.sleep(100);
  expect(cluster.log(follower)?.endOffset).toBe(0);
});
