import { defineApi } from "../codec/api.js";
import {
  array,
  errorCode,
  errorMessage,
  int8,
  int16,
  int32,
  int64,
  list,
  records,
  string,
  struct,
  throttleTimeMs,
  uuid,
  zeroUuid,
} from "../codec/types.js";

const epoch = int32.or(-1);
const offset = int64.or(-1);
/** -1 for a client. */
const replicaId = int32.or(-1);
const isolationLevel = int8.or(0);

export const produce = defineApi({
  key: 0,
  name: "Produce",
  // Versions 0 to 2 are always refused, but librdkafka before 2.11.1 does not compress unless they are listed.
  versions: [0, 9],
  flexibleFrom: 9,
  request: {
    transactionalId: string.since(3).nullable().or(null),
    acks: int16,
    timeoutMs: int32,
    topics: list({ name: string, partitions: list({ partition: int32, records: records.nullable() }) }),
  },
  response: {
    topics: list({
      name: string,
      partitions: list({
        partition: int32,
        errorCode,
        baseOffset: offset,
        logAppendTimeMs: int64.since(2).or(-1),
        logStartOffset: offset.since(5),
        recordErrors: list({ batchIndex: int32, errorMessage }).since(8).or([]),
        errorMessage: errorMessage.since(8),
      }),
    }),
    throttleTimeMs: throttleTimeMs.since(1),
  },
});

const fetchedTopic = { name: string.until(12).or(""), topicId: uuid.since(13).or(zeroUuid) };

export const fetch = defineApi({
  key: 1,
  name: "Fetch",
  versions: [4, 13],
  flexibleFrom: 12,
  request: {
    replicaId,
    maxWaitMs: int32,
    minBytes: int32,
    maxBytes: int32,
    isolationLevel,
    sessionId: int32.since(7).or(0),
    sessionEpoch: epoch.since(7),
    topics: list({
      ...fetchedTopic,
      partitions: list({
        partition: int32,
        currentLeaderEpoch: epoch.since(9),
        fetchOffset: int64,
        lastFetchedEpoch: epoch.since(12),
        logStartOffset: offset.since(5),
        maxBytes: int32,
      }),
    }),
    forgottenTopics: list({ ...fetchedTopic, partitions: array(int32) })
      .since(7)
      .or([]),
    rackId: string.since(11).or(""),
  },
  response: {
    throttleTimeMs,
    errorCode: errorCode.since(7),
    sessionId: int32.since(7).or(0),
    topics: list({
      ...fetchedTopic,
      partitions: list({
        partition: int32,
        errorCode,
        highWaterMark: offset,
        lastStableOffset: offset,
        logStartOffset: offset.since(5),
        abortedTransactions: list({ producerId: int64, firstOffset: int64 }).nullable().or(null),
        preferredReadReplica: replicaId.since(11),
        records: records.nullable().or([]),
        divergingEpoch: struct({ epoch: int32, endOffset: int64 }).since(12).tagged(0),
      }),
    }),
  },
});

export const listOffsets = defineApi({
  key: 2,
  name: "ListOffsets",
  versions: [1, 7],
  flexibleFrom: 6,
  request: {
    replicaId,
    isolationLevel: isolationLevel.since(2),
    topics: list({
      name: string,
      partitions: list({ partition: int32, currentLeaderEpoch: epoch.since(4), timestamp: int64 }),
    }),
  },
  response: {
    throttleTimeMs: throttleTimeMs.since(2),
    topics: list({
      name: string,
      partitions: list({ partition: int32, errorCode, timestamp: int64.or(-1), offset, leaderEpoch: epoch.since(4) }),
    }),
  },
});

export const initProducerId = defineApi({
  key: 22,
  name: "InitProducerId",
  versions: [0, 4],
  flexibleFrom: 2,
  request: {
    transactionalId: string.nullable().or(null),
    transactionTimeoutMs: int32.or(-1),
    producerId: int64.since(3).or(-1),
    producerEpoch: int16.since(3).or(-1),
  },
  response: { throttleTimeMs, errorCode, producerId: int64.or(-1), producerEpoch: int16.or(-1) },
});

export const offsetForLeaderEpoch = defineApi({
  key: 23,
  name: "OffsetForLeaderEpoch",
  versions: [2, 4],
  flexibleFrom: 4,
  request: {
    replicaId: replicaId.since(3),
    topics: list({
      name: string,
      partitions: list({ partition: int32, currentLeaderEpoch: epoch, leaderEpoch: int32 }),
    }),
  },
  response: {
    throttleTimeMs,
    topics: list({
      name: string,
      partitions: list({ errorCode, partition: int32, leaderEpoch: epoch, endOffset: offset }),
    }),
  },
});
