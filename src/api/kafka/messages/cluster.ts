import { defineApi } from "../codec/api.js";
import {
  array,
  authorizedOperations,
  boolean,
  errorCode,
  int16,
  int32,
  list,
  string,
  throttleTimeMs,
  uuid,
  zeroUuid,
} from "../codec/types.js";

export const apiVersions = defineApi({
  key: 18,
  name: "ApiVersions",
  versions: [0, 4],
  flexibleFrom: 3,
  request: { clientSoftwareName: string.since(3).or(""), clientSoftwareVersion: string.since(3).or("") },
  response: {
    errorCode,
    apiKeys: list({ apiKey: int16, minVersion: int16, maxVersion: int16 }),
    throttleTimeMs: throttleTimeMs.since(1),
  },
});

export const metadata = defineApi({
  key: 3,
  name: "Metadata",
  versions: [0, 12],
  flexibleFrom: 9,
  request: {
    topics: list({ topicId: uuid.since(10).or(zeroUuid), name: string.nullable(10) }).nullable(1),
    allowAutoTopicCreation: boolean.since(4).or(true),
    includeClusterAuthorizedOperations: boolean.since(8).until(10).or(false),
    includeTopicAuthorizedOperations: boolean.since(8).or(false),
  },
  response: {
    throttleTimeMs: throttleTimeMs.since(3),
    brokers: list({ nodeId: int32, host: string, port: int32, rack: string.since(1).nullable().or(null) }),
    clusterId: string.since(2).nullable(),
    controllerId: int32.since(1).or(-1),
    topics: list({
      errorCode,
      name: string.nullable(12),
      topicId: uuid.since(10).or(zeroUuid),
      isInternal: boolean.since(1).or(false),
      partitions: list({
        errorCode,
        partition: int32,
        leaderId: int32,
        leaderEpoch: int32.since(7).or(-1),
        replicas: array(int32),
        isr: array(int32),
        offlineReplicas: array(int32).since(5),
      }).or([]),
      topicAuthorizedOperations: authorizedOperations.since(8),
    }),
    clusterAuthorizedOperations: authorizedOperations.since(8).until(10),
  },
});
