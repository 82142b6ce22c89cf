import type { ClusterImage } from "../metadata/image.js";
import { type DeletionRecord, keys, type TopicRecord } from "../metadata/records.js";
import {
  alterSettings,
  checkNotInternal,
  checkTopicName,
  isInternalTopic,
  normalizeSettings,
} from "../metadata/topic-settings.js";
import { TidemarkError } from "../platform/errors.js";
import type { AddTopicRequest, ConfigureTopicRequest } from "./control-protocol.js";
import type { Replacement } from "./metadata-writer.js";

// Each admin request is one atomic write to the topic's own key. The coordinator then brings the partitions into line.
// The broker that takes a request runs the same functions first, which is all that `validateOnly` does.

export const maxPartitionsPerTopic = 10_000;
export const maxPartitionsPerCluster = 50_000;

type Assignments = AddTopicRequest["assignments"];

/** What can be checked of a well-named topic without the metadata. Returns the settings in plain units. */
export function checkNewTopic(
  { name, partitions, replicas, settings, assignments }: Omit<AddTopicRequest, "requestId">,
  memberCount: number,
): Record<string, string> {
  checkPartitionCount(partitions);
  checkAssignments(assignments, replicas);
  if (!Number.isInteger(replicas) || replicas < 1) {
    const reason = `A topic has 1 or more replicas, not ${replicas}.`;
    throw new TidemarkError("INVALID_REQUEST", reason, { field: "replicas" });
  }
  if (replicas > memberCount) {
    const reason = `${name} cannot have ${replicas} replicas in a cluster of ${memberCount}. Ask for fewer.`;
    throw new TidemarkError("NOT_ENOUGH_BROKERS", reason, {
      field: assignments.length > 0 ? "assignments" : "replicas",
    });
  }
  return normalizeSettings({ settings, replicationFactor: replicas });
}

export function newTopic(request: AddTopicRequest, topicId: string, image: ClusterImage): TopicRecord {
  const { requestId, name, partitions, replicas, settings, assignments } = request;
  if (image.topics.has(name)) throw new TidemarkError("TOPIC_EXISTS", `There is already a topic named ${name}.`);
  if (replicas > image.brokers.size) {
    const reason = `${name} needs ${replicas} brokers, and ${image.brokers.size} have joined so far.`;
    throw new TidemarkError("UNAVAILABLE", reason);
  }
  const empty = { id: topicId, name, partitionCount: 0, replicationFactor: replicas, settings, requestId };
  return withPartitions(empty, { partitions, assignments }, image);
}

export function topicCreation(request: AddTopicRequest, topicId: string, image: ClusterImage): Replacement[] {
  if (image.topics.get(request.name)?.requestId === request.requestId) return [];
  // The sender has checked these too, but a bad topic, once committed, would stop every broker at every start.
  checkTopicName(request.name, { internal: isInternalTopic(request.name) });
  const settings = checkNewTopic(request, Number.POSITIVE_INFINITY);
  return [{ key: keys.topic(request.name), from: undefined, to: newTopic({ ...request, settings }, topicId, image) }];
}

export function alteredTopic(
  from: TopicRecord,
  request: Omit<ConfigureTopicRequest, "topicId" | "revision">,
  image: ClusterImage,
): TopicRecord {
  const to = { ...from, settings: alterSettings(from, request) };
  const { partitions, requestId } = request;
  // A repeated request finds its own partitions, and must not take them for another's.
  if (partitions === 0 || from.grownBy === requestId) return to;
  checkGrowth(from, partitions);
  checkAssignments(request.assignments, from.replicationFactor);
  return { ...withPartitions(to, request, image), grownBy: requestId };
}

export function checkGrowth({ name, partitionCount }: TopicRecord, partitions: number): void {
  checkNotInternal(name, "add partitions to");
  checkPartitionCount(partitions);
  if (partitions > partitionCount) return;
  const reason = `${name} has ${partitionCount} partitions already, and the number can only rise. Ask for more than that.`;
  throw new TidemarkError("INVALID_REQUEST", reason, { field: "partitions" });
}

export function topicAlteration(request: ConfigureTopicRequest, image: ClusterImage): Replacement[] {
  const from = image.topicById(request.topicId);
  if (from === undefined) throw new TidemarkError("TOPIC_NOT_FOUND", "The topic has just been deleted.");
  if (from.revision !== request.revision) throw new TidemarkError("STALE_EPOCH", `${from.name} has just been altered.`);
  return [{ key: keys.topic(from.name), from, to: alteredTopic(from, request, image) }];
}

function withPartitions(
  topic: TopicRecord,
  { partitions, assignments }: { partitions: number; assignments: Assignments },
  image: ClusterImage,
): TopicRecord {
  const { id: topicId, name, partitionCount } = topic;
  const added = partitions - partitionCount;
  const total = [...image.topics.values()].reduce((sum, other) => sum + other.partitionCount, added);
  if (total > maxPartitionsPerCluster) {
    const reason = `${name} would bring the cluster to ${total} partitions, and the limit is ${maxPartitionsPerCluster}.`;
    throw new TidemarkError("INVALID_REQUEST", reason, { field: "partitions" });
  }
  if (assignments.length > 0 && assignments.length !== added) {
    throw badAssignment(`${name} gains ${added} partitions, and brokers are assigned to ${assignments.length}.`);
  }
  const stranger = assignments.flatMap(({ brokers }) => brokers).find((nodeId) => !image.brokers.has(nodeId));
  if (stranger !== undefined) {
    const known = [...image.brokers.keys()].sort((a, b) => a - b).join(", ");
    throw badAssignment(`There is no broker ${stranger} to assign. The brokers are ${known}.`);
  }
  // A controller may have died before it placed the partitions that an earlier request assigned.
  const unplaced = Object.entries(topic.assignments ?? {}).filter(
    ([partition]) => image.partition({ topicId, partition: Number(partition) }) === undefined,
  );
  const wanted = [...unplaced, ...assignments.map(({ brokers }, n) => [partitionCount + n, brokers] as const)];
  return {
    ...topic,
    partitionCount: partitions,
    assignments: wanted.length > 0 ? Object.fromEntries(wanted) : undefined,
  };
}

function checkPartitionCount(partitions: number): void {
  if (Number.isInteger(partitions) && partitions >= 1 && partitions <= maxPartitionsPerTopic) return;
  const reason = `A topic has 1 to ${maxPartitionsPerTopic} partitions, not ${partitions}.`;
  throw new TidemarkError("INVALID_REQUEST", reason, { field: "partitions" });
}

function checkAssignments(assignments: Assignments, replicas: number): void {
  for (const { brokers } of assignments) {
    if (brokers.length === 0) throw badAssignment("A partition is assigned no broker.");
    if (brokers.length !== replicas) {
      throw badAssignment(
        `Every partition of the topic has ${replicas} replicas, and one is assigned ${brokers.length}.`,
      );
    }
    if (new Set(brokers).size < brokers.length) throw badAssignment("A partition is assigned the same broker twice.");
  }
}

export function badAssignment(reason: string): TidemarkError {
  return new TidemarkError("INVALID_REQUEST", reason, { field: "assignments" });
}

/** By id, so that a delayed request cannot delete a later topic of the same name. */
export function topicDeletion(topicId: string, image: ClusterImage): Replacement[] {
  const from = image.topicById(topicId);
  if (from === undefined) return [];
  const partitions = [...image.partitions.values()].filter((state) => state.topicId === topicId);
  const brokers = [...new Set(partitions.flatMap((state) => state.replicas))];
  const deletion: DeletionRecord = { topicId, name: from.name, brokers };
  const record = brokers.length > 0 ? [{ key: keys.deletion(topicId), from: undefined, to: deletion }] : [];
  return [{ key: keys.topic(from.name), from, to: undefined }, ...record];
}

export function deletionConfirmed(topicId: string, nodeId: number, image: ClusterImage): Replacement[] {
  const from = image.deletions.get(topicId);
  if (from === undefined || !from.brokers.includes(nodeId)) return [];
  const brokers = from.brokers.filter((id) => id !== nodeId);
  return [{ key: keys.deletion(topicId), from, to: brokers.length > 0 ? { ...from, brokers } : undefined }];
}
