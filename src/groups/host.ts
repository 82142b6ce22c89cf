import type { ClusterImage } from "../metadata/image.js";
import type { PartitionKey } from "../metadata/records.js";
import type { Clock } from "../platform/clock.js";
import type { Logger } from "../platform/logger.js";
import type { Random } from "../platform/random.js";

// All that the coordinator knows of the broker around it.

export interface GroupSettings {
  readonly failureTimeoutMs: number;
  readonly groupInitialRebalanceDelayMs: number;
  readonly groupMinSessionTimeoutMs: number;
  readonly groupMaxSessionTimeoutMs: number;
  readonly offsetsRetentionMs: number;
  readonly offsetsTopicPartitions: number;
}

export interface GroupContext {
  readonly nodeId: number;
  readonly settings: GroupSettings;
  readonly clock: Clock;
  /** Monotonic time less this process's pauses, in which no member could be heard. */
  readonly awake: { nowMs(): number };
  readonly random: Random;
  readonly logger: Logger;
  readonly image: ClusterImage;
}

/** What a broker can do once it has joined its cluster. */
export interface GroupHost {
  /** Succeeds too if the topic exists. */
  createOffsetsTopic(partitions: number): Promise<void>;
  /** Undefined unless this broker leads the partition now. */
  lead(key: PartitionKey): LedLog | undefined;
  /** Asks the partitions' leader. The answers are in order, and may stop short after the first. */
  backlogs(nodeId: number, queries: readonly BacklogQuery[]): Promise<readonly Backlog[]>;
}

/** A partition of the offsets topic, for one leader epoch. In it, whatever is appended commits unless the epoch ends. */
export interface LedLog {
  readonly label: string;
  /** False once the epoch has ended here. */
  readonly active: boolean;
  readonly startOffset: number;
  readonly endOffset: number;
  /** Undefined until all that earlier leaders left in the log is committed. */
  readonly committedOffset: number | undefined;
  /** If it throws, nothing was appended. */
  append(batch: Buffer): void;
  /** Some committed batches, from the one that holds `offset`. */
  read(offset: number): Promise<{ readonly batches: readonly Buffer[]; readonly nextOffset: number }>;
  /** Whether other replicas vouch that no later leader had committed anything when this was called. Never rejects. */
  confirm(): Promise<boolean>;
  /** `watcher` is called when `committedOffset` moves and when the epoch ends. */
  watch(watcher: () => void): void;
}

export interface BacklogQuery extends PartitionKey {
  readonly offset: number;
  readonly wantsTimestamp: boolean;
}

export interface Backlog {
  /** If false, the other fields mean nothing. */
  readonly known: boolean;
  readonly startOffset: number;
  readonly endOffset: number;
  /** Of the first record at or after the offset, or -1. */
  readonly timestampMs: number;
}
