import type { ClusterImage } from "../metadata/image.js";
import type { PartitionKey } from "../metadata/records.js";
import { quote } from "../metadata/topic-settings.js";
import { type ErrorCode, TidemarkError } from "../platform/errors.js";
import type { CommitRequest, JoinRequest, TopicPartition } from "../platform/group-api.js";
import { type Random, randomId } from "../platform/random.js";
import type { Applicant } from "./group.js";
import type { GroupSettings } from "./host.js";
import { groupLimits } from "./limits.js";

// What can be checked in a request without looking at its group.

const maxInt32 = 2 ** 31 - 1;
/** A client's id and host only describe it, so a longer one is cut instead of refused. */
const maxDescriptionLength = 128;

export function checkGroupId(groupId: string): void {
  checkName("INVALID_GROUP_ID", "A group id", groupId);
}

function checkName(code: ErrorCode, what: string, name: string): void {
  const bytes = Buffer.from(name);
  if (bytes.length < 1 || bytes.length > groupLimits.nameBytes) {
    throw new TidemarkError(code, `${what} takes 1 to ${groupLimits.nameBytes} bytes, not ${bytes.length}.`);
  }
  // It would come back from the log as another name.
  if (bytes.toString() !== name) throw new TidemarkError(code, `${what} must be valid Unicode, unlike ${quote(name)}.`);
}

export function toApplicant(request: JoinRequest, settings: GroupSettings, random: Random): Applicant {
  const { sessionTimeoutMs, instanceId, protocolType, protocols } = request;
  const { groupMinSessionTimeoutMs: minMs, groupMaxSessionTimeoutMs: maxMs } = settings;
  if (!Number.isInteger(sessionTimeoutMs) || sessionTimeoutMs < minMs || sessionTimeoutMs > maxMs) {
    const reason = `A session timeout must be from ${minMs} to ${maxMs} ms, not ${sessionTimeoutMs}.`;
    throw new TidemarkError("INVALID_SESSION_TIMEOUT", reason);
  }
  if (!Number.isInteger(request.rebalanceTimeoutMs) || request.rebalanceTimeoutMs > maxInt32) {
    const reason = `A rebalance timeout must be whole milliseconds below 2^31, not ${request.rebalanceTimeoutMs}.`;
    throw new TidemarkError("INVALID_REQUEST", reason);
  }
  if (instanceId !== undefined) checkName("INVALID_REQUEST", "An instance id", instanceId);
  checkName("INCONSISTENT_PROTOCOL", "A protocol type", protocolType);
  if (protocols.length < 1 || protocols.length > groupLimits.protocolsPerMember) {
    const reason = `A member offers 1 to ${groupLimits.protocolsPerMember} assignors, not ${protocols.length}.`;
    throw new TidemarkError("INCONSISTENT_PROTOCOL", reason);
  }
  for (const { name } of protocols) checkName("INCONSISTENT_PROTOCOL", "An assignor's name", name);

  const first = request.memberId === "";
  const profile = {
    memberId: first ? `${shorten(instanceId ?? request.clientId)}-${randomId(random)}` : request.memberId,
    instanceId,
    clientId: shorten(request.clientId),
    clientHost: shorten(request.clientHost),
    sessionTimeoutMs,
    // The first version of Kafka's join has none. A round of no length would expel all but its first member.
    rebalanceTimeoutMs: request.rebalanceTimeoutMs > 0 ? request.rebalanceTimeoutMs : sessionTimeoutMs,
    // Copied, because a view would keep its whole request in memory.
    protocols: protocols.map(({ name, metadata }) => ({ name, metadata: Buffer.from(metadata) })),
  };
  return { profile, protocolType, first };
}

/** By way of UTF-8, which mends a character that the cut has halved. */
function shorten(text: string): string {
  return Buffer.from(text.slice(0, maxDescriptionLength)).toString();
}

export function resolvePartition(
  { topic, partition, topicId }: TopicPartition & { readonly topicId?: string | undefined },
  image: ClusterImage,
): PartitionKey | TidemarkError {
  const found = image.topics.get(topic);
  if (found === undefined) {
    return new TidemarkError("TOPIC_NOT_FOUND", `There is no topic ${quote(topic)}; see \`tidemark topic list\`.`);
  }
  if ((topicId ?? found.id) !== found.id) {
    return new TidemarkError(
      "TOPIC_RECREATED",
      `${topic} has been deleted and created again; it is another topic now.`,
    );
  }
  if (!Number.isInteger(partition) || partition < 0 || partition >= found.partitionCount) {
    const reason = `${topic} has no partition ${partition}. Its partitions are 0 to ${found.partitionCount - 1}.`;
    return new TidemarkError("PARTITION_NOT_FOUND", reason);
  }
  return { topicId: found.id, partition };
}

export function offsetProblem(toCommit: CommitRequest["offsets"][number]): TidemarkError | undefined {
  const { offset, leaderEpoch, metadata } = toCommit;
  // Clients commit -1 and -2 to mean "none" and "earliest", and expect them back.
  if (!Number.isSafeInteger(offset)) {
    return new TidemarkError("INVALID_REQUEST", `An offset must be a whole number within ±2^53, not ${offset}.`);
  }
  if (!Number.isInteger(leaderEpoch) || Math.abs(leaderEpoch) > maxInt32) {
    return new TidemarkError("INVALID_REQUEST", `A leader epoch must be a 32-bit number, not ${leaderEpoch}.`);
  }
  const bytes = Buffer.byteLength(metadata);
  if (bytes <= groupLimits.offsetMetadataBytes) return undefined;
  const reason = `An offset's metadata takes at most ${groupLimits.offsetMetadataBytes} bytes, not ${bytes}.`;
  return new TidemarkError("OFFSET_METADATA_TOO_LARGE", reason);
}
