import { TidemarkError } from "../../platform/errors.js";
import type { TopicPartition } from "../../platform/group-api.js";
import type { Assignment } from "../../proto/generated/tidemark/v1/Assignment.js";
import type { GroupProtocol__Output } from "../../proto/generated/tidemark/v1/GroupProtocol.js";
import type { MemberAssignment__Output } from "../../proto/generated/tidemark/v1/MemberAssignment.js";
import type { Subscription } from "../../proto/generated/tidemark/v1/Subscription.js";
import type { TopicPartitions, TopicPartitions__Output } from "../../proto/generated/tidemark/v1/TopicPartitions.js";
import { int32 } from "../../proto/integers.js";
import {
  decodeAssignment,
  decodeSubscription,
  encodeAssignment,
  encodeSubscription,
  partitionsByTopic,
} from "../../records/consumer-protocol.js";
import { limits } from "./limits.js";

// Between the messages that any language can build, and the bytes that the members of a group exchange.

export function subscriptionBytes({ name, subscription, rawSubscription }: GroupProtocol__Output): Buffer {
  if (rawSubscription !== undefined) return rawSubscription;
  if (!subscription) {
    const reason = `The protocol ${JSON.stringify(name.slice(0, 100))} has no subscription. Set subscription.topics.`;
    throw new TidemarkError("INVALID_REQUEST", reason);
  }
  const { topics, owned, generation = -1, rack, userData = null } = subscription;
  return encodeSubscription({
    topics: topics.map(checkName),
    owned: flattened(owned),
    generation,
    rack: rack === undefined ? null : checkName(rack),
    userData,
  });
}

export function assignmentBytes({ assignment, rawAssignment }: MemberAssignment__Output): Buffer {
  if (rawAssignment !== undefined) return rawAssignment;
  return encodeAssignment({ partitions: flattened(assignment?.topics ?? []), userData: assignment?.userData ?? null });
}

export function subscriptionFields(
  bytes: Buffer,
  raw: boolean,
): { subscription?: Subscription; rawSubscription?: Buffer } {
  if (!raw && bytes.length === 0) return { subscription: {} };
  const decoded = raw ? undefined : decodeSubscription(bytes);
  if (decoded === undefined) return { rawSubscription: bytes };
  const { topics, owned, generation, rack, userData } = decoded;
  return {
    subscription: {
      topics: [...topics],
      owned: grouped(owned),
      generation: generation < 0 ? undefined : generation,
      rack: rack ?? undefined,
      userData: userData ?? undefined,
    },
  };
}

export function assignmentFields(bytes: Buffer, raw: boolean): { assignment?: Assignment; rawAssignment?: Buffer } {
  const decoded = raw ? undefined : decodeAssignment(bytes);
  if (decoded === undefined) return { rawAssignment: bytes };
  return { assignment: { topics: grouped(decoded.partitions), userData: decoded.userData ?? undefined } };
}

function flattened(topics: readonly TopicPartitions__Output[]): TopicPartition[] {
  return topics.flatMap(({ topic, partitions }) => {
    checkName(topic);
    return partitions.map((partition) => ({ topic, partition: int32("partition", partition) }));
  });
}

function grouped(partitions: readonly TopicPartition[]): TopicPartitions[] {
  return [...partitionsByTopic(partitions)].map(([topic, numbers]) => ({ topic, partitions: numbers }));
}

function checkName(name: string): string {
  const bytes = Buffer.byteLength(name);
  if (bytes <= limits.subscribedNameBytes) return name;
  const reason = `A name in a subscription or an assignment has ${bytes} bytes, and the limit is ${limits.subscribedNameBytes}.`;
  throw new TidemarkError("INVALID_REQUEST", reason);
}
