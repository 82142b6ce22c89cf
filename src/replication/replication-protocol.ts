import { type Method, type Notice, peerCodecs } from "../peer/method.js";
import type { CompactionStatus__Output as CompactionStatus } from "../proto/generated/tidemark/peer/v1/CompactionStatus.js";
import type { CompactionStatusRequest__Output as CompactionStatusRequest } from "../proto/generated/tidemark/peer/v1/CompactionStatusRequest.js";
import type { DescribeLogRequest__Output as DescribeLogRequest } from "../proto/generated/tidemark/peer/v1/DescribeLogRequest.js";
import type { DurableOffset__Output as DurableOffset } from "../proto/generated/tidemark/peer/v1/DurableOffset.js";
import type { DurableReport__Output as DurableReport } from "../proto/generated/tidemark/peer/v1/DurableReport.js";
import type { KeyDigest__Output as KeyDigest } from "../proto/generated/tidemark/peer/v1/KeyDigest.js";
import type { KeyDigestRequest__Output as KeyDigestRequest } from "../proto/generated/tidemark/peer/v1/KeyDigestRequest.js";
import type { LogDescription__Output as LogDescription } from "../proto/generated/tidemark/peer/v1/LogDescription.js";
import type { LogRange__Output as LogRange } from "../proto/generated/tidemark/peer/v1/LogRange.js";
import type { LogRangePart__Output as LogRangePart } from "../proto/generated/tidemark/peer/v1/LogRangePart.js";
import type { ReplicaFetchRequest__Output as ReplicaFetchRequest } from "../proto/generated/tidemark/peer/v1/ReplicaFetchRequest.js";
import type { ReplicaFetchResponse__Output as ReplicaFetchResponse } from "../proto/generated/tidemark/peer/v1/ReplicaFetchResponse.js";
import type { ReplicaPosition__Output as ReplicaPosition } from "../proto/generated/tidemark/peer/v1/ReplicaPosition.js";
import type { ReplicaUpdate__Output as ReplicaUpdate } from "../proto/generated/tidemark/peer/v1/ReplicaUpdate.js";
import type { StartSnapshotRequest__Output as StartSnapshotRequest } from "../proto/generated/tidemark/peer/v1/StartSnapshotRequest.js";
import type { StartSnapshotResponse__Output as StartSnapshotResponse } from "../proto/generated/tidemark/peer/v1/StartSnapshotResponse.js";

export type {
  CompactionStatus,
  CompactionStatusRequest,
  DescribeLogRequest,
  DurableOffset,
  DurableReport,
  KeyDigest,
  KeyDigestRequest,
  LogDescription,
  LogRange,
  LogRangePart,
  ReplicaFetchRequest,
  ReplicaFetchResponse,
  ReplicaPosition,
  ReplicaUpdate,
  StartSnapshotRequest,
  StartSnapshotResponse,
};

const codec = peerCodecs("replication.proto");

export const replicaFetch: Method<ReplicaFetchRequest, ReplicaFetchResponse> = {
  id: 40,
  lane: "bulk",
  request: codec("ReplicaFetchRequest"),
  response: codec("ReplicaFetchResponse"),
};

export const reportDurable: Notice<DurableReport> = { id: 41, lane: "bulk", request: codec("DurableReport") };

export const startSnapshot: Method<StartSnapshotRequest, StartSnapshotResponse> = {
  id: 42,
  lane: "bulk",
  request: codec("StartSnapshotRequest"),
  response: codec("StartSnapshotResponse"),
};

export const describeLog: Method<DescribeLogRequest, LogDescription> = {
  id: 43,
  lane: "control",
  request: codec("DescribeLogRequest"),
  response: codec("LogDescription"),
};

export const readRange: Method<LogRange, LogRangePart> = {
  id: 44,
  lane: "bulk",
  request: codec("LogRange"),
  response: codec("LogRangePart"),
};

export const checksumRange: Method<LogRange, LogRangePart> = {
  id: 45,
  lane: "bulk",
  request: codec("LogRange"),
  response: codec("LogRangePart"),
};

export const compactionStatus: Method<CompactionStatusRequest, CompactionStatus> = {
  id: 46,
  lane: "bulk",
  request: codec("CompactionStatusRequest"),
  response: codec("CompactionStatus"),
};

export const digestKeys: Method<KeyDigestRequest, KeyDigest> = {
  id: 47,
  lane: "bulk",
  request: codec("KeyDigestRequest"),
  response: codec("KeyDigest"),
};
