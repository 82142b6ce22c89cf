import type { Election, Verification } from "../platform/broker-api.js";
import type { ClusterDescription, TopicDescription, TopicSummary } from "./descriptions.js";
import type { AlterTopicOptions, CallOptions, CreateTopicOptions, ElectLeaderOptions } from "./options.js";
import type { ConsumerRecord, Delivery, Position, ProducerRecord } from "./records.js";

/** Sends fail with a `ProduceError`, whose `mayHaveLanded` says whether the record can be in the log all the same. */
export interface Producer {
  /** Records of one partition are written in the order of the calls, so there is no need to await each. */
  send(topic: string, record: ProducerRecord, options?: CallOptions): Promise<Delivery>;
  /**
   * Sends all the records for the price of one promise, which settles once each has an outcome. If any failed, it
   * rejects with the first failure, whose `outcomes` has one entry per record.
   */
  sendMany(topic: string, records: readonly ProducerRecord[], options?: CallOptions): Promise<Delivery[]>;
  /** Resolves when fewer than `bufferBytes` are unacknowledged. A caller that streams awaits it between sends. */
  ready(options?: CallOptions): Promise<void>;
  readonly bufferedBytes: number;
  /** Resolves once every record sent so far has an outcome. Failures go to the promises of their sends. */
  flush(options?: CallOptions): Promise<void>;
  /** Refuses further sends and flushes. An abort gives up whatever is still unacknowledged. */
  close(options?: CallOptions): Promise<void>;
}

/** Reads one topic, once. Nothing is fetched before the first iteration, and leaving the loop releases everything. */
export interface Consumer extends AsyncIterable<ConsumerRecord> {
  /** The same records for less work: each array is non-empty and holds consecutive records of one partition. */
  batches(): AsyncIterable<readonly ConsumerRecord[]>;
  /** Resolves once `from` has been turned into offsets: with "latest", whatever is written after that will be read. */
  start(): Promise<void>;
  /** For each partition, the position after the last record handed out. Empty until the consumer has started. */
  positions(): Position[];
  /** Ends the loop without an error. */
  close(): void;
}

export interface Admin {
  createTopic(name: string, options?: CreateTopicOptions): Promise<TopicSummary>;
  /** Sorted by name. */
  listTopics(options?: CallOptions): Promise<TopicSummary[]>;
  describeTopic(name: string, options?: CallOptions): Promise<TopicDescription>;
  alterTopic(name: string, options: AlterTopicOptions): Promise<TopicSummary>;
  deleteTopic(name: string, options?: CallOptions): Promise<void>;
  describeCluster(options?: CallOptions): Promise<ClusterDescription>;
  electLeader(topic: string, partition: number, options?: ElectLeaderOptions): Promise<Election>;
  /** Compares the committed logs of all replicas of one partition by checksum. */
  verifyPartition(topic: string, partition: number, options?: CallOptions): Promise<Verification>;
}
