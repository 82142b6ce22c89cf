import { defineApi } from "../codec/api.js";
import { array, boolean, errorCode, int32, int64, list, string, throttleTimeMs } from "../codec/types.js";

const outcomes = list({ name: string, partitions: list({ partition: int32, errorCode }) });

export const offsetCommit = defineApi({
  key: 8,
  name: "OffsetCommit",
  versions: [1, 8],
  flexibleFrom: 8,
  request: {
    groupId: string,
    generation: int32.or(-1),
    memberId: string.or(""),
    instanceId: string.since(7).nullable().or(null),
    retentionTimeMs: int64.since(2).until(4).or(-1),
    topics: list({
      name: string,
      partitions: list({
        partition: int32,
        offset: int64,
        leaderEpoch: int32.since(6).or(-1),
        commitTimestamp: int64.until(1).or(-1),
        metadata: string.nullable().or(""),
      }),
    }),
  },
  response: { throttleTimeMs: throttleTimeMs.since(3), topics: outcomes },
});

const wantedTopics = list({ name: string, partitions: array(int32) })
  .nullable(2)
  .or(null);

const committedTopics = list({
  name: string,
  partitions: list({
    partition: int32,
    offset: int64.or(-1),
    leaderEpoch: int32.since(5).or(-1),
    metadata: string.nullable().or(""),
    errorCode,
  }),
}).or([]);

export const offsetFetch = defineApi({
  key: 9,
  name: "OffsetFetch",
  versions: [1, 8],
  flexibleFrom: 6,
  request: {
    groupId: string.until(7).or(""),
    topics: wantedTopics.until(7),
    groups: list({ groupId: string, topics: wantedTopics }).since(8).or([]),
    requireStable: boolean.since(7).or(false),
  },
  response: {
    throttleTimeMs: throttleTimeMs.since(3),
    topics: committedTopics.until(7),
    errorCode: errorCode.since(2).until(7),
    groups: list({ groupId: string, topics: committedTopics, errorCode }).since(8).or([]),
  },
});

export const offsetDelete = defineApi({
  key: 47,
  name: "OffsetDelete",
  versions: [0, 0],
  request: { groupId: string, topics: list({ name: string, partitions: list({ partition: int32 }) }) },
  response: { errorCode, throttleTimeMs, topics: outcomes.or([]) },
});
