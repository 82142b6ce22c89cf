import { expect, test } from "vitest";
import { defined } from "../../src/platform/assert.js";
import type { DeleteRecordsRequest, OffsetRequest } from "../../src/platform/broker-api.js";
import { BatchBuilder } from "../../src/records/builder.js";
import { removeRecords } from "../../src/replication/control-protocol.js";
import type { Scenario } from "../sim/scenario.js";
import { simulatedEpochMs } from "../sim/scheduler.js";
import { SimRandom } from "../sim/sim-random.js";
import {
  ask,
  atTheMoment,
  commit,
  controllerApart,
  fetchAt,
  orders,
  send,
  sideline,
  trio,
  writeOnLeader,
} from "./steering.js";
import { onSent, stored } from "./watching.js";

/** No time passes until the result is awaited through the scheduler. */
function begin(cluster: Scenario, nodeId: number, beforeOffset: DeleteRecordsRequest["beforeOffset"]) {
  return defined(cluster.node(nodeId).broker, "a running broker").deleteRecords({ ...orders, beforeOffset });
}

async function deleteBefore(cluster: Scenario, beforeOffset: DeleteRecordsRequest["beforeOffset"]): Promise<number> {
  return (await cluster.scheduler.run(begin(cluster, await cluster.leader(), beforeOffset))).logStartOffset;
}

async function offsetAt(cluster: Scenario, at: OffsetRequest["at"]): Promise<number> {
  return (await ask(cluster, await cluster.leader(), (broker) => broker.findOffset({ ...orders, at }))).offset;
}

/** One batch, whose records are stamped a millisecond apart. */
async function commitBatch(cluster: Scenario, ...values: string[]): Promise<void> {
  const builder = new BatchBuilder();
  for (const [n, value] of values.entries()) builder.add({ key: null, value, timestampMs: simulatedEpochMs + n });
  await send(cluster, await cluster.leader(), builder.build());
  await cluster.settle();
}

async function expectStart(cluster: Scenario, startOffset: number, values: string[]): Promise<void> {
  const leader = await cluster.leader();
  expect(await offsetAt(cluster, "earliest")).toBe(startOffset);
  expect(await offsetAt(cluster, { timestampMs: 0 })).toBe(startOffset);
  expect(await fetchAt(cluster, leader, startOffset)).toMatchObject({ logStartOffset: startOffset });
  const { error } = await fetchAt(cluster, leader, startOffset - 1);
  expect(error).toMatchObject({ code: "OFFSET_OUT_OF_RANGE", details: { startOffset } });
  expect(await cluster.read()).toEqual(values);
}

test("an offset inside a batch is the log's start at once, on the next leader, and after a power loss", async () => {
  const { cluster, leader } = await trio();
  await commitBatch(cluster, "a", "b", "c", "d");

  expect(await deleteBefore(cluster, 2)).toBe(2);
  await expectStart(cluster, 2, ["c", "d"]);

  cluster.crash(leader);
  await cluster.leader({ not: leader });
  await cluster.produce("e");
  await expectStart(cluster, 2, ["c", "d", "e"]);

  await cluster.heal();
  for (const { nodeId } of cluster.nodes) cluster.losePower(nodeId);
  await cluster.heal();
  await expectStart(cluster, 2, ["c", "d", "e"]);
});

test("a leader that dies as the decision commits leaves it to its successor", async () => {
  const { cluster, leader } = await controllerApart();
  await commit(cluster, "a", "b", "c");

  void begin(cluster, leader, 2).catch(() => {});
  await atTheMoment(
    cluster,
    () => cluster.partition.deletedBelow === 2,
    () => cluster.crash(leader),
  );
  await cluster.leader({ not: leader });
  await cluster.produce("d");

  await expectStart(cluster, 2, ["c", "d"]);
  await cluster.heal();
});

test("every replica frees the segments, even one that was away", async () => {
  const { cluster, follower } = await trio({ topicSettings: { "segment.bytes": 128 } });
  const values = ["a", "b", "c", "d"].map((letter) => letter.repeat(100));
  await commit(cluster, ...values);
  await cluster.stop(follower);

  await deleteBefore(cluster, 3);
  await cluster.heal();

  await cluster.until(() => cluster.nodes.every(({ nodeId }) => cluster.segments(nodeId).length === 1));
  for (const { nodeId } of cluster.nodes) expect(stored(cluster, nodeId)).toEqual(values.slice(3));
});

test("nothing above the mark is deleted, and the start never goes back", async () => {
  const { cluster, leader, followers } = await controllerApart();
  await commit(cluster, "a", "b");
  for (const nodeId of followers) cluster.hold({ from: leader, to: nodeId, lane: "bulk" });
  await writeOnLeader(cluster, "uncommitted");

  for (const offset of [3, -1, 0.5, Number.NaN]) {
    await expect(deleteBefore(cluster, offset)).rejects.toMatchObject({ code: "OFFSET_OUT_OF_RANGE" });
  }
  expect(cluster.partition.deletedBelow).toBeUndefined();
  expect(await deleteBefore(cluster, "latest")).toBe(2);
  expect(await deleteBefore(cluster, 1)).toBe(2);

  await cluster.heal();
  await cluster.elect(defined(followers[0], "a follower"));
  expect(await deleteBefore(cluster, 0)).toBe(2);
  await expectStart(cluster, 2, ["uncommitted"]);
});

test("a deposed leader's delayed request deletes nothing", async () => {
  const { cluster, leader, follower, controller } = await controllerApart();
  await commit(cluster, "a", "b");
  const route = { from: leader, to: controller, dialer: leader };
  const hold = cluster.hold({ ...route, lane: "control" });
  let asked = false;
  onSent(cluster, route, removeRecords, () => {
    asked = true;
  });

  const outcome = begin(cluster, leader, "latest").catch((error: unknown) => error);
  await cluster.until(() => asked);
  await ask(cluster, controller, (broker) =>
    broker.electLeader({ ...orders, leader: follower, unclean: false, dryRun: false }),
  );
  hold.release();

  expect(await cluster.scheduler.run(outcome)).toMatchObject({ code: "OUTCOME_UNKNOWN" });
  await cluster.heal();
  expect(await cluster.read()).toEqual(["a", "b"]);
});

test("after an unclean election, new records at the deleted offsets stay", async () => {
  const { cluster, leader, follower, other } = await controllerApart({ topicSettings: { "min.insync.replicas": 1 } });
  await commit(cluster, "a");
  const hold = await sideline(cluster, follower);
  for (const value of ["b", "c", "d", "e"]) await cluster.produce(value);
  await deleteBefore(cluster, 4);
  await cluster.until(() => cluster.log(other)?.startOffset === 4);
  cluster.crash(leader, other);
  await cluster.until(() => cluster.partition.leader < 0);

  await ask(cluster, follower, (broker) => broker.electLeader({ ...orders, unclean: true, dryRun: false }));
  hold.release();
  await cluster.leader();
  for (const value of ["x", "y"]) await cluster.offer(follower, value)();

  await expectStart(cluster, 1, ["x", "y"]);
  await cluster.heal();
  await cluster.elect(other);
  await expectStart(cluster, 1, ["x", "y"]);

  expect(await deleteBefore(cluster, 2)).toBe(2);
  await expectStart(cluster, 2, ["y"]);
});

test("a topic made again under the same name inherits no deletion", async () => {
  const { cluster } = await trio();
  await commit(cluster, "a", "b");
  const { topicId } = cluster.partition;
  await deleteBefore(cluster, 2);
  await cluster.withClient(async ({ admin }) => {
    await admin.deleteTopic(cluster.topic);
    await admin.createTopic(cluster.topic);
  });
  await commitBatch(cluster, "c");

  const broker = defined(cluster.node(await cluster.leader()).broker, "a running broker");
  const late = cluster.scheduler.run(broker.deleteRecords({ ...orders, topicId, beforeOffset: 1 }));

  await expect(late).rejects.toMatchObject({ code: "TOPIC_RECREATED" });
  expect(await offsetAt(cluster, "earliest")).toBe(0);
});

test("a follower names the leader, and a topic that is only compacted refuses", async () => {
  const { cluster, leader, follower } = await trio({ topicSettings: { "cleanup.policy": "compact" } });

  await expect(begin(cluster, follower, 0)).rejects.toMatchObject({ code: "NOT_LEADER", details: { leader } });
  await expect(deleteBefore(cluster, 0)).rejects.toThrow("cleanup.policy=compact");

  await ask(cluster, leader, (broker) => broker.alterTopic({ name: "orders", append: { "cleanup.policy": "delete" } }));
  expect(await deleteBefore(cluster, 0)).toBe(0);
});

test("steady deletions do not keep the preferred leader waiting", async () => {
  const { cluster, leader, follower } = await trio({ settings: { preferredLeaderDelayMs: 5000 } });
  await cluster.elect(follower);

  for (let second = 0; second < 8 && cluster.partition.leader === follower; second++) {
    await cluster.produce("a");
    await deleteBefore(cluster, "latest");
    await cluster.sleep(1000);
  }

  expect(cluster.partition.leader).toBe(leader);
});

test.each([1, 2, 3])(
  "deletions that race with failures take exactly what was decided (seed %i)",
  async (seed) => {
    const { cluster } = await trio({ seed, topicSettings: { "segment.bytes": 256 } });
    const random = new SimRandom(seed);
    const written: string[] = [];
    let startOffset = 0;

    for (let round = 0; round < 8; round++) {
      const values = Array.from({ length: random.integer(2, 5) }, (_, n) => `${round}.${n}`);
      await commitBatch(cluster, ...values);
      written.push(...values);
      const wanted = random.integer(startOffset + 1, written.length - 1);
      let confirmed = false;
      const answered = () => {
        confirmed = true;
      };
      begin(cluster, await cluster.leader(), wanted).then(answered, () => {});
      await cluster.sleep(random.scale(0.1, 50));
      for (const nodeId of random.shuffled([1, 2, 3]).slice(random.below(3))) cluster.losePower(nodeId);
      await cluster.heal();
      // A leader that survived goes on asking until its time is up.
      await cluster.sleep(confirmed ? 0 : 10_000);

      const decided = cluster.partition.deletedBelow ?? 0;
      expect(confirmed ? [wanted] : [startOffset, wanted]).toContain(decided);
      startOffset = decided;
      expect(await offsetAt(cluster, "earliest")).toBe(startOffset);
      expect(await cluster.read()).toEqual(written.slice(startOffset));
    }

    expect(startOffset).toBeGreaterThan(0);
  },
  120_000,
);
