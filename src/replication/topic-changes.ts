import type { ClusterImage } from "../metadata/image.js";
import { type DeletionRecord, keys, type TopicRecord } from "../metadata/records.js";
import { checkSettingName, normalizeSettings } from "../metadata/topic-settings.js";
import { TidemarkError } from "../platform/errors.js";
import type { AddTopicRequest, ConfigureTopicRequest } from "./control-protocol.js";
import type { Replacement } from "./metadata-writer.js";

// Each admin request is one atomic write to the topic's own key. The coordinator then brings the partitions into line.

export const maxPartitionsPerTopic = 10_000;
export const maxPartitionsPerCluster = 50_000;

/** What can be checked of a well-named topic without the metadata. Returns the settings in plain units. */
export function checkNewTopic(
  { name, partitions, replicas, settings }: Omit<AddTopicRequest, "requestId">,
  memberCount: number,
): Record<string, string> {
  if (!Number.isInteger(partitions) || partitions < 1 || partitions > maxPartitionsPerTopic) {
    const reason = `A topic has 1 to ${maxPartitionsPerTopic} partitions, not ${partitions}.`;
    throw new TidemarkError("INVALID_REQUEST", reason);
  }
  if (!Number.isInteger(replicas) || replicas < 1) {
    throw new TidemarkError("INVALID_REQUEST", `A topic has 1 or more replicas, not ${replicas}.`);
  }
  if (replicas > memberCount) {
    const reason = `${name} cannot have ${replicas} replicas in a cluster of ${memberCount}. Ask for fewer.`;
    throw new TidemarkError("NOT_ENOUGH_BROKERS", reason);
  }
  return normalizeSettings({ settings, replicationFactor: replicas });
}

export function topicCreation(request: AddTopicRequest, topicId: string, image: ClusterImage): Replacement[] {
  const { requestId, name, partitions, replicas, settings } = request;
  const existing = image.topics.get(name);
  if (existing?.requestId === requestId) return [];
  if (existing !== undefined) throw new TidemarkError("TOPIC_EXISTS", `There is already a topic named ${name}.`);
  if (replicas > image.brokers.size) {
    const reason = `${name} needs ${replicas} brokers, and ${image.brokers.size} have joined so far.`;
    throw new TidemarkError("UNAVAILABLE", reason);
  }
  const total = [...image.topics.values()].reduce((sum, topic) => sum + topic.partitionCount, partitions);
  if (total > maxPartitionsPerCluster) {
    const reason = `${name} would bring the cluster to ${total} partitions, and the limit is ${maxPartitionsPerCluster}.`;
    throw new TidemarkError("INVALID_REQUEST", reason);
  }
  const to: TopicRecord = {
    id: topicId,
    name,
    partitionCount: partitions,
    replicationFactor: replicas,
    settings,
    requestId,
  };
  return [{ key: keys.topic(name), from: undefined, to }];
}

export function topicAlteration(
  { topicId, set, unset, revision }: ConfigureTopicRequest,
  image: ClusterImage,
): Replacement[] {
  const from = image.topicById(topicId);
  if (from === undefined) throw new TidemarkError("TOPIC_NOT_FOUND", "The topic has just been deleted.");
  if (from.revision !== revision) throw new TidemarkError("STALE_EPOCH", `${from.name} has just been altered.`);
  for (const name of unset) checkSettingName(name);
  const kept = Object.entries(from.settings).filter(([name]) => !unset.includes(name));
  const settings = normalizeSettings({ ...from, settings: { ...Object.fromEntries(kept), ...set } });
  return [{ key: keys.topic(from.name), from, to: { ...from, settings } }];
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
