import { TidemarkError } from "../platform/errors.js";
import type {
  CommitRequest,
  CommittedOffset,
  GroupDescription,
  GroupState,
  GroupSummary,
  JoinResult,
  MemberDescription,
  MemberName,
  Outcome,
  TopicPartition,
} from "../platform/group-api.js";
import { errorFromWire, errorToWire } from "./error-messages.js";
import type {
  CommitOffsetsRequest,
  CommitOffsetsRequest__Output,
} from "./generated/tidemark/v1/CommitOffsetsRequest.js";
import type {
  CommittedOffset__Output,
  CommittedOffset as WireOffset,
} from "./generated/tidemark/v1/CommittedOffset.js";
import type { DescribeGroupResponse__Output } from "./generated/tidemark/v1/DescribeGroupResponse.js";
import type { GroupMember__Output } from "./generated/tidemark/v1/GroupMember.js";
import type { GroupState as WireState } from "./generated/tidemark/v1/GroupState.js";
import type { GroupSummary__Output, GroupSummary as WireSummary } from "./generated/tidemark/v1/GroupSummary.js";
import type { JoinGroupResponse__Output } from "./generated/tidemark/v1/JoinGroupResponse.js";
import type { Outcome__Output, Outcome as WireOutcome } from "./generated/tidemark/v1/Outcome.js";
import { int32, int64 } from "./integers.js";

// Where `GroupApi` has -1, as Kafka does, the wire leaves the field out.

const noBytes = Buffer.alloc(0);

function absentIfNone(value: number): number | undefined {
  return value < 0 ? undefined : value;
}

export function memberNameFromWire({ memberId, instanceId }: MemberName): MemberName {
  return { memberId, instanceId: instanceId === "" ? undefined : instanceId };
}

export function checkPartitions(partitions: readonly TopicPartition[]): TopicPartition[] {
  return partitions.map(({ topic, partition }) => ({ topic, partition: int32("partition", partition) }));
}

export function commitToWire(request: CommitRequest): CommitOffsetsRequest {
  return {
    ...request,
    generation: absentIfNone(request.generation),
    offsets: request.offsets.map(({ leaderEpoch, ...offset }) => ({
      ...offset,
      partition: int32("partition", offset.partition),
      offset: int64("offset", offset.offset),
      lastEpoch: int32("last_epoch", absentIfNone(leaderEpoch)),
    })),
  };
}

export function commitFromWire(wire: CommitOffsetsRequest__Output): CommitRequest {
  return {
    groupId: wire.groupId,
    ...memberNameFromWire(wire),
    generation: wire.generation ?? -1,
    offsets: wire.offsets.map(({ topic, partition, offset, lastEpoch, metadata, topicId }) => ({
      topic,
      partition: int32("partition", partition),
      offset: int64("offset", offset),
      leaderEpoch: int32("last_epoch", lastEpoch) ?? -1,
      metadata,
      topicId: topicId === "" ? undefined : topicId,
    })),
  };
}

export function offsetToWire(committed: CommittedOffset): WireOffset {
  return { ...committed, lastEpoch: absentIfNone(committed.leaderEpoch) };
}

export function offsetFromWire(wire: CommittedOffset__Output): CommittedOffset {
  const { topic, partition, offset, lastEpoch = -1, metadata, committedAtMs } = wire;
  return { topic, partition, offset, leaderEpoch: lastEpoch, metadata, committedAtMs };
}

export function outcomesToWire(outcomes: readonly Outcome[]): { outcomes: WireOutcome[] } {
  return { outcomes: outcomes.map((error) => (error === undefined ? {} : { error: errorToWire(error) })) };
}

/** A missing outcome must not pass for a success. */
export function outcomesFromWire({ outcomes }: { outcomes: readonly Outcome__Output[] }, count: number): Outcome[] {
  if (outcomes.length === count) return outcomes.map(({ error }) => (error ? errorFromWire(error) : undefined));
  throw new TidemarkError("INTERNAL", `The broker gave ${outcomes.length} outcomes for ${count} items.`);
}

const wireStates: Readonly<Record<GroupState, WireState>> = {
  empty: "GROUP_STATE_EMPTY",
  joining: "GROUP_STATE_JOINING",
  syncing: "GROUP_STATE_SYNCING",
  stable: "GROUP_STATE_STABLE",
};

export function summaryToWire({ groupId, state, protocolType }: GroupSummary): WireSummary {
  return { groupId, state: wireStates[state], protocolType };
}

/** A state that a later release added counts as one that promises nothing. */
export function summaryFromWire({ groupId, state, protocolType }: GroupSummary__Output): GroupSummary {
  const known = (Object.keys(wireStates) as GroupState[]).find((name) => wireStates[name] === state);
  return { groupId, state: known ?? "joining", protocolType };
}

/** For the answer to a request with `raw`, as are the next two. */
function memberFromWire(wire: GroupMember__Output): MemberDescription {
  const { clientId, clientHost, rawSubscription = noBytes, rawAssignment = noBytes } = wire;
  return { ...memberNameFromWire(wire), clientId, clientHost, metadata: rawSubscription, assignment: rawAssignment };
}

export function joinResultFromWire(wire: JoinGroupResponse__Output): JoinResult {
  const { joined, memberId, generation, protocolName, leaderId } = wire;
  if (!joined) return { joined, memberId };
  return { joined, memberId, generation, protocolName, leaderId, members: wire.members.map(memberFromWire) };
}

export function descriptionFromWire(wire: DescribeGroupResponse__Output): GroupDescription {
  const { generation, protocolName } = wire;
  return { ...summaryFromWire(wire), generation, protocolName, members: wire.members.map(memberFromWire) };
}
