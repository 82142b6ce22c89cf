import type { ClusterMetadata, PartitionInfo, TopicInfo } from "../platform/broker-api.js";

const maxLinesPerTopic = 6;

/** What a person watching the cluster would want to hear, a line each. */
export function describeChanges(before: ClusterMetadata, after: ClusterMetadata): string[] {
  const lines: string[] = [];
  if (after.controller !== undefined && after.controller !== before.controller) {
    lines.push(`broker ${after.controller} is the controller`);
  }
  for (const { nodeId, state } of after.brokers) {
    if (before.brokers.find((old) => old.nodeId === nodeId)?.state !== state)
      lines.push(`broker ${nodeId} is ${state}`);
  }
  const earlier = new Map(before.topics.map((topic) => [topic.id, topic]));
  const remaining = new Set(after.topics.map((topic) => topic.id));
  for (const topic of before.topics) if (!remaining.has(topic.id)) lines.push(`topic ${topic.name} deleted`);
  for (const topic of after.topics) lines.push(...topicChanges(earlier.get(topic.id), topic));
  return lines;
}

function topicChanges(before: TopicInfo | undefined, { name, partitions }: TopicInfo): string[] {
  const earlier = new Map(before?.partitions.map((each) => [each.partition, summary(each)]));
  const changed = partitions.filter((each) => earlier.get(each.partition) !== summary(each));
  const lines = changed.slice(0, maxLinesPerTopic).map((each) => {
    return `${name}/${each.partition}: ${summary(each)}${each.reason === "" ? "" : ` (${each.reason})`}`;
  });
  if (changed.length > lines.length) lines.push(`${name}: and ${changed.length - lines.length} more partitions`);
  return lines;
}

function summary({ leader, isr }: PartitionInfo): string {
  return `${leader === undefined ? "no leader" : `leader ${leader}`}, in sync ${isr.toSorted((a, b) => a - b)}`;
}
