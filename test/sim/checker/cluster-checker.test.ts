import { expect, test } from "vitest";
import type { StoreChange } from "../../../src/metadata/store.js";
import { commit, loneBroker, onSegments } from "../../scenarios/steering.js";
import { gapInReplicas } from "../run-seed.js";
import { partitionWith } from "../scenario.js";
import { MetadataHistory } from "./metadata-history.js";

// These harm the cluster behind the checker's back, which is how a bug in the broker would look to it.

test("a replica in the ISR that lacks an acknowledged record is caught", async () => {
  const { cluster, follower } = await partitionWith();
  await cluster.produce("a");
  for (const path of cluster.segments(follower)) cluster.node(follower).disk.shorten(path, 0);
  await expect(cluster.sleep(5000)).rejects.toThrow(/^lost-record: .* could be elected/);
});

test("the same loss is excused when it was announced", async () => {
  const { cluster, follower } = await partitionWith();
  await cluster.produce("a");
  cluster.wipe(follower);
  await cluster.heal();
  expect(await cluster.read()).toEqual(["a"]);
});

test("an acknowledgement is caught if the record is only in the page cache", async () => {
  const { cluster, follower } = await partitionWith();
  await cluster.produce("a");
  const { disk } = cluster.node(follower);
  disk.observe(({ kind, path }) => {
    if (kind === "sync") disk.files(path).get(path)?.failFlush(Number.POSITIVE_INFINITY);
  });
  await expect(cluster.produce("b")).rejects.toThrow(/^lost-record: .* durable bytes lack/);
});

test("replicas that differ below their marks are caught", async () => {
  const { cluster, follower } = await partitionWith();
  await cluster.produce("a");
  await cluster.settle();
  const lastByteOfEpoch = 15;
  for (const path of cluster.segments(follower)) cluster.node(follower).disk.flipBit(path, lastByteOfEpoch);
  expect(() => cluster.checker.checkAll()).toThrow(/^replicas-differ/);
});

test("a bit that flipped in the page cache alone counts as damage until it is repaired", async () => {
  const { cluster, follower } = await partitionWith();
  const node = cluster.node(follower);
  let flipped = false;
  node.disk.observe(({ kind, path }) => {
    const size = node.disk.files(path).get(path)?.size ?? 0;
    if (flipped || kind !== "sync" || !path.endsWith(".log") || size === 0) return;
    flipped = true;
    cluster.vandal.flipBit(node, path, size - 2);
  });
  await cluster.produce("a");
  expect(gapInReplicas(cluster)).toMatch(/^the cached bytes of .* lack \[0, 1\)/);
});

test("retention that a log finishes after it has failed is no loss", async () => {
  const cluster = await loneBroker({
    topicSettings: { "segment.bytes": 128, "retention.ms": "1s" },
    settings: { retentionCheckIntervalMs: 500 },
  });
  await commit(cluster, "a", "b", "c");
  const { disk } = cluster.node(1);
  // Keeps the metadata from hearing of the failure, so that the replica still counts.
  disk.stall(({ path }) => path.includes("/raft"));
  let retaining = false;
  const stall = disk.stall(({ path }) => {
    retaining ||= path.includes(".start");
    return path.includes(".start");
  });
  await cluster.until(() => retaining);
  disk.failNext(onSegments("write"));
  cluster.offer(1, "d");
  await cluster.until(() => cluster.log(1) === undefined);

  stall.cancel();
  await cluster.until(() => !cluster.checker.files.batches(disk, cluster.partition, "durable").has(0));

  expect(cluster.log(1)).toBeUndefined();
  expect(() => cluster.checker.checkAll()).not.toThrow();
});

function change(revision: number, value: string): StoreChange {
  return { revision, snapshot: false, entries: new Map([["key", { value, revision }]]) };
}

test.each([
  ["other contents at one revision", change(1, "b")],
  ["a change that skips another", change(2, "a")],
])("forked metadata is caught: %s", (_, forked) => {
  const history = new MetadataHistory(() => {});
  history.follower("one")(change(1, "a"));
  history.follower("two")(change(1, "a"));
  expect(() => history.follower("three")(forked)).toThrow(/^metadata-forked/);
});
