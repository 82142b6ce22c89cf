import { status } from "@grpc/grpc-js";
import { Kafka, logLevel } from "kafkajs";
import { expect, test } from "vitest";
import { groupService } from "../../../src/proto/public-api.js";
import { groupStage, sharing, until, valuesIn } from "../../client/group/stage.js";
import { connectionTo, StockClient } from "./harness.js";

const { cluster, topic } = groupStage({ size: 1 });
const { CommitOffsets, DescribeGroup, FetchOffsets, FindCoordinator, Heartbeat, JoinGroup, LeaveGroup, SyncGroup } =
  groupService;

async function prepared(partitions = 2) {
  const made = await topic({ partitions });
  const stock = new StockClient(cluster().bootstrap);
  const groupId = made.name;
  const succeeds = (call: () => Promise<unknown>) => until(() => call().catch(() => false));
  await succeeds(() => stock.call(FindCoordinator, { groupId }));
  await succeeds(() => stock.call(FetchOffsets, { groupId }));
  const protocols = [{ name: "range", subscription: { topics: [made.name] } }];
  return { ...made, stock, groupId, protocols };
}

test("offsets are kept for a client that gives nothing but a group id", async () => {
  const { stock, groupId, name } = await prepared();
  expect(await stock.call(FindCoordinator, { groupId })).toEqual({ nodeId: 1, grpcAddress: cluster().bootstrap });

  const offsets = [0, 1, 2].map((partition) => ({ topic: name, partition, offset: 2 ** 40 }));
  Object.assign(offsets[1], { lastEpoch: 0, metadata: "note" });
  const { outcomes } = await stock.call(CommitOffsets, { groupId, offsets });

  expect(outcomes.map(({ error }) => error?.code)).toEqual([undefined, undefined, "ERROR_CODE_PARTITION_NOT_FOUND"]);
  const fetched = (await stock.call(FetchOffsets, { groupId })).offsets;
  expect(fetched).toMatchObject(offsets.slice(0, 2));
  expect(fetched[0].lastEpoch).toBeUndefined();
  expect((await stock.call(FetchOffsets, { groupId, partitions: [offsets[1]] })).offsets).toHaveLength(1);
});

test("the negative offset that kafkajs resets to counts as none", async () => {
  const { stock, groupId, name, write, consume } = await prepared(1);
  await write(1);
  await valuesIn(consume());
  const admin = new Kafka({ brokers: cluster().kafkaBootstrap, logLevel: logLevel.NOTHING }).admin();
  await admin.resetOffsets({ groupId, topic: name, earliest: true }).finally(() => admin.disconnect());

  expect((await stock.call(FetchOffsets, { groupId })).offsets).toEqual([]);
  expect(await valuesIn(consume())).toEqual(["0:0"]);
});

test("a member that never packs a byte leads one of the TypeScript client", async () => {
  const { stock, groupId, name, protocols, reader } = await prepared();
  const { memberId, generation } = await stock.call(JoinGroup, { groupId, protocols, clientId: "stock" });
  await stock.call(SyncGroup, { groupId, memberId, generation });
  const other = reader();
  const beat = () => stock.call(Heartbeat, { groupId, memberId, generation, maxWaitMs: 60_000 });
  await until(() =>
    beat().then(
      () => false,
      ({ details }) => details.startsWith("REBALANCE_IN_PROGRESS"),
    ),
  );

  const joined = await stock.call(JoinGroup, { groupId, memberId, protocols, clientId: "stock" });
  expect(joined).toMatchObject({ leaderId: memberId, protocolName: "range" });
  expect(joined.members.map(({ subscription }) => subscription?.topics)).toEqual([[name], [name]]);
  const assignments = joined.members.map((member) => ({
    memberId: member.memberId,
    assignment: { topics: [{ topic: name, partitions: [member.memberId === memberId ? 0 : 1] }] },
  }));
  const { assignment } = await stock.call(SyncGroup, { groupId, memberId, generation: joined.generation, assignments });

  expect(assignment?.topics).toEqual([{ topic: name, partitions: [0] }]);
  await until(() => String(other.partitions) === `${name}/1`);
  const { state, members } = await stock.call(DescribeGroup, { groupId });
  expect(state).toBe("GROUP_STATE_STABLE");
  expect(members.find(({ clientId }) => clientId === "stock")).toMatchObject({ clientHost: "127.0.0.1", assignment });
  await stock.call(LeaveGroup, { groupId, members: [{ memberId }] });
  await sharing([other], [2]);
});

test("the bytes of a group that is not of consumers pass as they are", async () => {
  const { stock, groupId } = await prepared();
  const bytes = Buffer.from("0000000000000000ffff", "hex");
  const protocols = [{ name: "v1", rawSubscription: bytes }];
  const { memberId, generation, members } = await stock.call(JoinGroup, {
    groupId,
    protocolType: "workers",
    protocols,
  });
  const assignments = [{ memberId, rawAssignment: bytes }];

  expect(members[0].rawSubscription).toEqual(bytes);
  expect(
    (await stock.call(SyncGroup, { groupId, memberId, generation, assignments, raw: true })).rawAssignment,
  ).toEqual(bytes);
});

test("a held call can be given up, and its connection goes on", async () => {
  const { stock, groupId, protocols } = await prepared();
  const { memberId, generation } = await stock.call(JoinGroup, { groupId, protocols, sessionTimeoutMs: 600_000 });
  await stock.call(SyncGroup, { groupId, memberId, generation });
  const { groups } = connectionTo(cluster().bootstrap);
  const beat = (signal: AbortSignal) => groups.heartbeat({ groupId, memberId, generation, maxWaitMs: 600_000 }, signal);

  await expect(beat(AbortSignal.abort())).rejects.toThrow(/^ABORTED/);
  const controller = new AbortController();
  const held = beat(controller.signal);
  await groups.list();
  controller.abort();
  await expect(held).rejects.toThrow(/^ABORTED/);
  expect(await groups.describe({ groupId })).toHaveProperty("state", "stable");
});

test.each([
  [JoinGroup, { protocols: [{ name: "range" }] }, /has no subscription/],
  [JoinGroup, { protocols: [{ name: "range", subscription: { topics: ["t".repeat(40_000)] } }] }, /40000 bytes/],
  [SyncGroup, { assignments: [{ assignment: { topics: [{ topic: "t", partitions: [-1] }] } }] }, /partition is -1/],
  [CommitOffsets, { offsets: [{ topic: "t", offset: -1 }] }, /offset is -1/],
  [CommitOffsets, { offsets: [{ topic: "t", offset: 2 ** 60 }] }, /offset is 1152921/],
  [Heartbeat, { maxWaitMs: -1 }, /max_wait_ms is -1/],
  [FindCoordinator, { groupId: "" }, /^INVALID_GROUP_ID/],
])("bad request %# is refused by name", async (method, request, message) => {
  const failure = await new StockClient(cluster().bootstrap).failure(
    method as never,
    { groupId: "g", ...request } as never,
  );

  expect(failure).toMatchObject({ code: status.INVALID_ARGUMENT, details: expect.stringMatching(message) });
});
