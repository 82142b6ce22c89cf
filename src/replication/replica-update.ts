import { rethrowBug } from "../platform/assert.js";
import { messageOf, TidemarkError } from "../platform/errors.js";
import type { ReplicaPosition, ReplicaUpdate } from "./replication-protocol.js";

/** The leader's word on a position. With no `outcome` among the fields, the position holds. */
export function update(position: ReplicaPosition, fields: Partial<ReplicaUpdate>): ReplicaUpdate {
  return {
    topicId: position.topicId,
    partition: position.partition,
    leaderEpoch: position.leaderEpoch,
    token: position.token,
    outcome: "REPLICA_OUTCOME_RECORDS",
    sizeBytes: 0,
    highWaterMark: 0,
    logStartOffset: 0,
    divergingEpoch: 0,
    divergingEndOffset: 0,
    errorCode: "",
    errorReason: "",
    ...fields,
  };
}

export function behindStart(position: ReplicaPosition): ReplicaUpdate {
  return update(position, { outcome: "REPLICA_OUTCOME_BEHIND_START" });
}

export function refusal(position: ReplicaPosition, error: unknown): ReplicaUpdate {
  rethrowBug(error);
  const { code, reason } = error instanceof TidemarkError ? error : { code: "INTERNAL", reason: messageOf(error) };
  return update(position, { outcome: "REPLICA_OUTCOME_REFUSED", errorCode: code, errorReason: reason });
}
