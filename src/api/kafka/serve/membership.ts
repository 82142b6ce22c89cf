import { kafkaErrors } from "../error-codes.js";
import { failure, outcomeCode } from "../failures.js";
import { type Handler, handler } from "../handler.js";
import { heartbeat, joinGroup, leaveGroup, syncGroup } from "../messages/groups.js";
import { groupErrors } from "./error-maps.js";

const firstMemberIdVersion = 4;
const firstBatchedLeaveVersion = 3;

type Member = { memberId: string; instanceId: string | undefined };

export function memberOf({ memberId, instanceId }: { memberId: string; instanceId: string | null }): Member {
  return { memberId, instanceId: instanceId ?? undefined };
}

export const membershipHandlers: readonly Handler[] = [
  handler(joinGroup, async (request, { groups, version, clientId, clientHost, signal, logger }) => {
    const { sessionTimeoutMs } = request;
    const rebalanceTimeoutMs = request.rebalanceTimeoutMs < 0 ? sessionTimeoutMs : request.rebalanceTimeoutMs;
    // A static member leaves no ghost behind: its next join replaces it.
    const requireMemberId = version >= firstMemberIdVersion && request.instanceId === null;
    try {
      const join = { ...request, ...memberOf(request), clientId, clientHost, rebalanceTimeoutMs, requireMemberId };
      const result = await groups.join(join, signal);
      return result.joined ? result : { errorCode: kafkaErrors.MEMBER_ID_REQUIRED, memberId: result.memberId };
    } catch (error) {
      return { ...failure(error, groupErrors, logger), memberId: request.memberId };
    }
  }),

  handler(syncGroup, (request, { groups, signal, logger }) =>
    groups.sync({ ...request, ...memberOf(request) }, signal).catch((error) => failure(error, groupErrors, logger)),
  ),

  handler(heartbeat, (request, { groups, logger }) =>
    groups.heartbeat({ ...request, ...memberOf(request) }).then(
      () => ({}),
      (error) => failure(error, groupErrors, logger),
    ),
  ),

  handler(leaveGroup, async ({ groupId, memberId, members }, { groups, version, logger }) => {
    const batched = version >= firstBatchedLeaveVersion;
    try {
      const outcomes = await groups.leave({ groupId, members: batched ? members.map(memberOf) : [{ memberId }] });
      const codes = outcomes.map((outcome) => outcomeCode(outcome, groupErrors));
      if (!batched) return { errorCode: codes[0] };
      return { members: members.map((member, index) => ({ ...member, errorCode: codes[index] })) };
    } catch (error) {
      return failure(error, groupErrors, logger);
    }
  }),
];
