import type { OffsetResult, PartitionTarget } from "./broker-api.js";

/** What the Kafka protocol asks of a broker beyond `BrokerApi`. Calls throw or reject with a `TidemarkError`. */
export interface LogLookups {
  topicName(topicId: string): string | undefined;
  startOffset(target: PartitionTarget): number;
  /** Undefined while a new leader's mark may still be behind one that clients have seen. */
  highWaterMark(target: PartitionTarget): number | undefined;
  /**
   * The greatest leader epoch not above `epoch`, with the offset at which it ends. The current epoch counts even while
   * it has no records. Undefined for an epoch that the partition has not reached.
   */
  endOfEpoch(target: PartitionTarget, epoch: number): { epoch: number; endOffset: number } | undefined;
  /** The first committed record with the greatest timestamp, if any has one. */
  findNewest(target: PartitionTarget): Promise<OffsetResult | undefined>;
  /** Undefined unless the disk is so far behind that a write would get BROKER_BUSY. Resolves once it is not. */
  diskBacklog(): Promise<void> | undefined;
}
