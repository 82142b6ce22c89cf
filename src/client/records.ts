/** Strings are written as UTF-8. Null and empty stay distinct. */
export type Bytes = Uint8Array | string | null;

export interface ProducerRecord {
  /** Records with the same key go to the same partition. Null by default. */
  readonly key?: Bytes | undefined;
  readonly value: Bytes;
  /** The list form keeps order and may repeat a key. */
  readonly headers?:
    | Readonly<Record<string, Bytes>>
    | readonly { readonly key: string; readonly value: Bytes }[]
    | undefined;
  /** A date, or milliseconds since 1970. Now by default. */
  readonly timestamp?: number | Date | undefined;
  /** Overrides the choice by key. */
  readonly partition?: number | undefined;
}

/** Where a record was written. */
export interface Delivery {
  readonly topic: string;
  readonly partition: number;
  readonly offset: number;
}

export interface RecordHeader {
  readonly key: string;
  readonly value: Buffer | null;
}

export interface ConsumerRecord {
  readonly topic: string;
  readonly partition: number;
  readonly offset: number;
  /** Milliseconds since 1970. */
  readonly timestamp: number;
  readonly key: Buffer | null;
  readonly value: Buffer | null;
  readonly headers: readonly RecordHeader[];
  /** The epoch of the leader that wrote the record. */
  readonly leaderEpoch: number;
}

/** Where a consumer stands in one partition. Plain data: save it as JSON, and pass it as `from` to go on. */
export interface Position {
  readonly partition: number;
  /** The next offset to read. */
  readonly offset: number;
  /** The `leaderEpoch` of the record before `offset`. With it, a log that lost that record gives LOG_TRUNCATED. */
  readonly lastEpoch?: number | undefined;
  /** With it, a topic that was deleted and created again gives TOPIC_RECREATED. */
  readonly topicId?: string | undefined;
}
