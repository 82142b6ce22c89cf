import type { PartitionSummary } from "../client/descriptions.js";

export function isOffline(partition: PartitionSummary): boolean {
  return partition.leader === null;
}

export function isUnderReplicated(partition: PartitionSummary): boolean {
  return partition.isr.length < partition.replicas.length;
}
