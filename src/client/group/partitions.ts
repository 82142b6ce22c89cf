import type { TopicPartition } from "../../platform/group-api.js";

/** For maps and messages alike. */
export function keyOf({ topic, partition }: TopicPartition): string {
  return `${topic}/${partition}`;
}

export function without<T extends TopicPartition>(all: readonly T[], others: readonly TopicPartition[]): T[] {
  const excluded = new Set(others.map(keyOf));
  return all.filter((partition) => !excluded.has(keyOf(partition)));
}

/** By code unit, as Java orders strings, and the same in every locale. */
export function compareText(a: string, b: string): number {
  return a < b ? -1 : a > b ? 1 : 0;
}

export function comparePartitions(a: TopicPartition, b: TopicPartition): number {
  return compareText(a.topic, b.topic) || a.partition - b.partition;
}

export function partitionsOf(topic: string, count: number): TopicPartition[] {
  return Array.from({ length: count }, (_, partition) => ({ topic, partition }));
}

/** Keeps a request for many partitions below the broker's limit on its size. */
export function inRequests<T>(items: readonly T[]): T[][] {
  const size = 1000;
  return Array.from({ length: Math.ceil(items.length / size) }, (_, n) => items.slice(n * size, (n + 1) * size));
}
