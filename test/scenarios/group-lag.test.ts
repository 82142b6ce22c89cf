import { expect, test } from "vitest";
import { lagIntervalMs, lagLifetimeMs } from "../../src/groups/lag.js";
import { groupId, groupWith } from "./group-stage.js";

const series = "billing orders 0";

/** The partition has one replica, on a broker that is not the coordinator. */
async function groupApartFromItsTopic() {
  const { cluster, group } = await groupWith({ replicas: 1 });
  const [leader = 0] = group.followers.filter((nodeId) => nodeId !== cluster.partition.leader);
  const { partition } = group.partition;
  await cluster.withClient(({ admin }) => admin.electLeader("__consumer_offsets", partition, { leader }));
  await cluster.settle();
  return { cluster, group };
}

test("the coordinator exports the lag in another broker's partition, in records and in seconds", async () => {
  const { cluster, group } = await groupApartFromItsTopic();
  await cluster.produce("read");
  await cluster.sleep(100_000);
  await cluster.produce("oldest unread");
  await cluster.sleep(20_000);
  await cluster.produce("newest");
  await group.run(group.commit(1));

  await cluster.sleep(lagIntervalMs + 100);
  const { [series]: seconds = 0 } = await group.series("group_lag_seconds");
  expect(await group.series("group_lag_records")).toEqual({ [series]: 2 });
  expect(seconds).toBeGreaterThanOrEqual(20);
  expect(seconds).toBeLessThan(25.2);

  await cluster.sleep(lagIntervalMs);
  expect((await group.series("group_lag_seconds"))[series]).toBeCloseTo(seconds + 5, 1);

  await group.run(group.commit(3));
  await cluster.sleep(lagIntervalMs + 100);
  for (const name of ["records", "seconds"]) expect(await group.series(`group_lag_${name}`)).toEqual({ [series]: 0 });
  for (const nodeId of group.followers) expect(await group.series("group_lag_records", nodeId)).toEqual({});
});

test("a lag that can no longer be measured is left out, and a scrape does not wait for it", async () => {
  const { cluster, group } = await groupApartFromItsTopic();
  await cluster.produce("unread");
  await group.run(group.commit(0));
  await cluster.sleep(lagIntervalMs + 100);

  cluster.pause(cluster.partition.leader);
  // No simulated time passes during a scrape, so one that waited would never end.
  expect(await group.series("group_lag_records")).toEqual({ [series]: 1 });
  await cluster.sleep(lagLifetimeMs);

  expect(await group.series("group_lag_records")).toEqual({});
  expect(await group.series("group_committed_offset")).toEqual({ [series]: 0 });
});

test("a group's members, state and rebalances are exported, and all its series go with it", async () => {
  const { cluster, group } = await groupWith();
  const members = await group.pair();
  await group.run(group.commit(0, members[0]));
  await cluster.sleep(lagIntervalMs + 100);
  const scrape = async (): Promise<string[]> => {
    const text = (await cluster.node(group.coordinator).broker?.metrics.registry.metrics()) ?? "";
    return text.split("\n").filter((line) => line.includes(groupId));
  };

  expect(await scrape()).toEqual([
    'tidemark_group_members{group="billing"} 2',
    'tidemark_group_rebalances_total{group="billing"} 2',
    'tidemark_group_state{group="billing",state="stable"} 1',
    'tidemark_group_committed_offset{group="billing",topic="orders",partition="0"} 0',
    'tidemark_group_lag_records{group="billing",topic="orders",partition="0"} 0',
    'tidemark_group_lag_seconds{group="billing",topic="orders",partition="0"} 0',
  ]);
  await group.run(group.at().leave({ groupId, members }));
  await group.run(group.at().delete({ groupId }));
  expect(await scrape()).toEqual([]);
});

test("a negative offset comes back as it was committed, and has no series", async () => {
  const { cluster, group } = await groupWith({ size: 1, replicas: 1 });
  for (const offset of [0, -2]) {
    await group.run(group.commit(offset));
    await cluster.sleep(lagIntervalMs + 100);
  }

  expect(await group.offset()).toBe(-2);
  for (const name of ["committed_offset", "lag_records"]) expect(await group.series(`group_${name}`)).toEqual({});
});

test("a group id stays text in a label", async () => {
  const { cluster, group } = await groupWith({ size: 1, replicas: 1 });
  await group.run(group.join({ groupId: 'a"} 1\nup{b="\\' }));
  const text = await cluster.node(1).broker?.metrics.registry.metrics();
  expect(text).toContain(String.raw`tidemark_group_members{group="a\"} 1\nup{b=\"\\"} 1`);
});

test("a group's id brings no control character into a scrape", async () => {
  const { cluster, group } = await groupWith();
  const odd = { groupId: "a\u001b]0;b\r" };
  const { nodeId } = await group.run(group.at(1).findCoordinator(odd));
  const offsets = [{ topic: cluster.topic, partition: 0, offset: 0, leaderEpoch: -1, metadata: "" }];
  await group.run(group.at(nodeId).commitOffsets({ ...odd, memberId: "", generation: -1, offsets }));
  expect(await group.series("group_members", nodeId)).toEqual({ "a\\u001b]0;b\\u000d": 0 });
});
