import type { BrokerInfo } from "../platform/broker-api.js";

// What admin calls return. The unknown is null and never undefined, so that it survives JSON.

export interface PartitionSummary {
  readonly partition: number;
  readonly leader: number | null;
  readonly leaderEpoch: number;
  /** The first is the preferred leader. */
  readonly replicas: readonly number[];
  readonly isr: readonly number[];
  /** Replicas outside the ISR that are known to hold everything committed. */
  readonly eligible: readonly number[];
  /** Why the leader or the ISR last changed. For a partition without a leader, what it waits for. */
  readonly reason: string;
}

export interface TopicSummary {
  readonly name: string;
  readonly id: string;
  /** Every setting in force, defaults included, in plain units (milliseconds, bytes). */
  readonly settings: Readonly<Record<string, string>>;
  readonly partitions: readonly PartitionSummary[];
}

/** Only a partition's leader knows its offsets, so they are null while it has none that answers. */
export interface PartitionDescription extends PartitionSummary {
  readonly logStartOffset: number | null;
  readonly highWaterMark: number | null;
}

export interface TopicDescription extends TopicSummary {
  readonly partitions: readonly PartitionDescription[];
}

export interface ClusterDescription {
  readonly clusterId: string;
  /** Rises with every change to the metadata. */
  readonly revision: number;
  readonly controller: number | null;
  readonly brokers: readonly BrokerInfo[];
  readonly topics: readonly TopicSummary[];
}
