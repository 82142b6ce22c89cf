import { defineApi } from "../codec/api.js";
import {
  array,
  authorizedOperations,
  boolean,
  bytes,
  errorCode,
  errorMessage,
  int8,
  int32,
  list,
  string,
  throttleTimeMs,
} from "../codec/types.js";

const instanceId = string.nullable().or(null);
const noBytes = Buffer.alloc(0);

export const findCoordinator = defineApi({
  key: 10,
  name: "FindCoordinator",
  versions: [0, 4],
  flexibleFrom: 3,
  request: { key: string.until(3).or(""), keyType: int8.since(1).or(0), keys: array(string).since(4).or([]) },
  response: {
    throttleTimeMs: throttleTimeMs.since(1),
    errorCode: errorCode.until(3),
    errorMessage: errorMessage.since(1).until(3),
    nodeId: int32.until(3).or(-1),
    host: string.until(3).or(""),
    port: int32.until(3).or(-1),
    coordinators: list({
      key: string,
      nodeId: int32.or(-1),
      host: string.or(""),
      port: int32.or(-1),
      errorCode,
      errorMessage,
    })
      .since(4)
      .or([]),
  },
});

export const joinGroup = defineApi({
  key: 11,
  name: "JoinGroup",
  versions: [0, 6],
  flexibleFrom: 6,
  request: {
    groupId: string,
    sessionTimeoutMs: int32,
    rebalanceTimeoutMs: int32.since(1).or(-1),
    memberId: string,
    instanceId: instanceId.since(5),
    protocolType: string,
    protocols: list({ name: string, metadata: bytes }),
  },
  response: {
    throttleTimeMs: throttleTimeMs.since(2),
    errorCode,
    generation: int32.or(-1),
    protocolName: string.or(""),
    leaderId: string.or(""),
    memberId: string,
    members: list({ memberId: string, instanceId: instanceId.since(5), metadata: bytes }).or([]),
  },
});

export const heartbeat = defineApi({
  key: 12,
  name: "Heartbeat",
  versions: [0, 4],
  flexibleFrom: 4,
  request: { groupId: string, generation: int32, memberId: string, instanceId: instanceId.since(3) },
  response: { throttleTimeMs: throttleTimeMs.since(1), errorCode },
});

export const leaveGroup = defineApi({
  key: 13,
  name: "LeaveGroup",
  versions: [0, 5],
  flexibleFrom: 4,
  request: {
    groupId: string,
    memberId: string.until(2).or(""),
    members: list({ memberId: string, instanceId, reason: string.since(5).nullable().or(null) })
      .since(3)
      .or([]),
  },
  response: {
    throttleTimeMs: throttleTimeMs.since(1),
    errorCode,
    members: list({ memberId: string, instanceId, errorCode }).since(3).or([]),
  },
});

export const syncGroup = defineApi({
  key: 14,
  name: "SyncGroup",
  versions: [0, 4],
  flexibleFrom: 4,
  request: {
    groupId: string,
    generation: int32,
    memberId: string,
    instanceId: instanceId.since(3),
    assignments: list({ memberId: string, assignment: bytes }),
  },
  response: { throttleTimeMs: throttleTimeMs.since(1), errorCode, assignment: bytes.or(noBytes) },
});

export const describeGroups = defineApi({
  key: 15,
  name: "DescribeGroups",
  versions: [0, 5],
  flexibleFrom: 5,
  request: { groupIds: array(string), includeAuthorizedOperations: boolean.since(3).or(false) },
  response: {
    throttleTimeMs: throttleTimeMs.since(1),
    groups: list({
      errorCode,
      groupId: string,
      state: string.or(""),
      protocolType: string.or(""),
      protocolName: string.or(""),
      members: list({
        memberId: string,
        instanceId: instanceId.since(4),
        clientId: string,
        clientHost: string,
        metadata: bytes,
        assignment: bytes,
      }).or([]),
      authorizedOperations: authorizedOperations.since(3),
    }),
  },
});

export const listGroups = defineApi({
  key: 16,
  name: "ListGroups",
  versions: [0, 5],
  flexibleFrom: 3,
  request: { states: array(string).since(4).or([]), types: array(string).since(5).or([]) },
  response: {
    throttleTimeMs: throttleTimeMs.since(1),
    errorCode,
    groups: list({ groupId: string, protocolType: string, state: string.since(4), type: string.since(5) }).or([]),
  },
});

export const deleteGroups = defineApi({
  key: 42,
  name: "DeleteGroups",
  versions: [0, 2],
  flexibleFrom: 2,
  request: { groupIds: array(string) },
  response: { throttleTimeMs, results: list({ groupId: string, errorCode }) },
});
