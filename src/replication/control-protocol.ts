import { type Method, type Notice, peerCodecs } from "../peer/method.js";
import type { AddTopicRequest__Output as AddTopicRequest } from "../proto/generated/tidemark/peer/v1/AddTopicRequest.js";
import type { AppointLeaderRequest__Output as AppointLeaderRequest } from "../proto/generated/tidemark/peer/v1/AppointLeaderRequest.js";
import type { ChangeIsrRequest__Output as ChangeIsrRequest } from "../proto/generated/tidemark/peer/v1/ChangeIsrRequest.js";
import type { Committed__Output as Committed } from "../proto/generated/tidemark/peer/v1/Committed.js";
import type { ConfigureTopicRequest__Output as ConfigureTopicRequest } from "../proto/generated/tidemark/peer/v1/ConfigureTopicRequest.js";
import type { ConfirmDeletionRequest__Output as ConfirmDeletionRequest } from "../proto/generated/tidemark/peer/v1/ConfirmDeletionRequest.js";
import type { Fault__Output as Fault } from "../proto/generated/tidemark/peer/v1/Fault.js";
import type { HandOverRequest__Output as HandOverRequest } from "../proto/generated/tidemark/peer/v1/HandOverRequest.js";
import type { Heartbeat__Output as Heartbeat } from "../proto/generated/tidemark/peer/v1/Heartbeat.js";
import type { IsrProposal__Output as IsrProposal } from "../proto/generated/tidemark/peer/v1/IsrProposal.js";
import type { RegisterRequest__Output as RegisterRequest } from "../proto/generated/tidemark/peer/v1/RegisterRequest.js";
import type { RemoveRecordsRequest__Output as RemoveRecordsRequest } from "../proto/generated/tidemark/peer/v1/RemoveRecordsRequest.js";
import type { RemoveTopicRequest__Output as RemoveTopicRequest } from "../proto/generated/tidemark/peer/v1/RemoveTopicRequest.js";
import type { ReportFaultsRequest__Output as ReportFaultsRequest } from "../proto/generated/tidemark/peer/v1/ReportFaultsRequest.js";
import type { SyncRequest__Output as SyncRequest } from "../proto/generated/tidemark/peer/v1/SyncRequest.js";

export type {
  AddTopicRequest,
  AppointLeaderRequest,
  ChangeIsrRequest,
  Committed,
  ConfigureTopicRequest,
  ConfirmDeletionRequest,
  Fault,
  HandOverRequest,
  Heartbeat,
  IsrProposal,
  RegisterRequest,
  RemoveRecordsRequest,
  RemoveTopicRequest,
  ReportFaultsRequest,
  SyncRequest,
};

const codec = peerCodecs("control.proto");

export const heartbeat: Notice<Heartbeat> = { id: 20, lane: "control", request: codec("Heartbeat") };

export const sync: Method<SyncRequest, Committed> = {
  id: 21,
  lane: "control",
  request: codec("SyncRequest"),
  response: codec("Committed"),
};

export const register: Method<RegisterRequest, Committed> = {
  id: 22,
  lane: "control",
  request: codec("RegisterRequest"),
  response: codec("Committed"),
};

export const handOver: Method<HandOverRequest, Committed> = {
  id: 23,
  lane: "control",
  request: codec("HandOverRequest"),
  response: codec("Committed"),
};

export const changeIsr: Method<ChangeIsrRequest, Committed> = {
  id: 24,
  lane: "control",
  request: codec("ChangeIsrRequest"),
  response: codec("Committed"),
};

export const reportFaults: Method<ReportFaultsRequest, Committed> = {
  id: 25,
  lane: "control",
  request: codec("ReportFaultsRequest"),
  response: codec("Committed"),
};

export const confirmDeletion: Method<ConfirmDeletionRequest, Committed> = {
  id: 26,
  lane: "control",
  request: codec("ConfirmDeletionRequest"),
  response: codec("Committed"),
};

export const addTopic: Method<AddTopicRequest, Committed> = {
  id: 27,
  lane: "control",
  request: codec("AddTopicRequest"),
  response: codec("Committed"),
};

export const configureTopic: Method<ConfigureTopicRequest, Committed> = {
  id: 28,
  lane: "control",
  request: codec("ConfigureTopicRequest"),
  response: codec("Committed"),
};

export const removeTopic: Method<RemoveTopicRequest, Committed> = {
  id: 29,
  lane: "control",
  request: codec("RemoveTopicRequest"),
  response: codec("Committed"),
};

export const appointLeader: Method<AppointLeaderRequest, Committed> = {
  id: 30,
  lane: "control",
  request: codec("AppointLeaderRequest"),
  response: codec("Committed"),
};

export const removeRecords: Method<RemoveRecordsRequest, Committed> = {
  id: 31,
  lane: "control",
  request: codec("RemoveRecordsRequest"),
  response: codec("Committed"),
};
