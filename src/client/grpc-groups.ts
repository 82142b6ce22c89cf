import type { MethodDefinition } from "@grpc/proto-loader";
import type { GroupApi } from "../platform/group-api.js";
import {
  checkPartitions,
  commitToWire,
  descriptionFromWire,
  joinResultFromWire,
  offsetFromWire,
  outcomesFromWire,
  summaryFromWire,
} from "../proto/group-messages.js";
import { groupService } from "../proto/public-api.js";

export type UnaryCall = <Request, Answer, Received, Response>(
  method: MethodDefinition<Request, Answer, Received, Response>,
  request: NoInfer<Request>,
  signal?: AbortSignal,
) => Promise<Response>;

/** The broker fills in a member's host from the connection. */
export function grpcGroups(call: UnaryCall): GroupApi {
  return {
    findCoordinator: async (request) => ({ nodeId: (await call(groupService.FindCoordinator, request)).nodeId }),
    async join(request, signal) {
      const protocols = request.protocols.map(({ name, metadata }) => ({ name, rawSubscription: metadata }));
      return joinResultFromWire(await call(groupService.JoinGroup, { ...request, protocols, raw: true }, signal));
    },
    async sync(request, signal) {
      const assignments = request.assignments.map((each) => ({
        memberId: each.memberId,
        rawAssignment: each.assignment,
      }));
      const { rawAssignment } = await call(groupService.SyncGroup, { ...request, assignments, raw: true }, signal);
      return { assignment: rawAssignment ?? Buffer.alloc(0) };
    },
    async heartbeat(request, signal) {
      await call(groupService.Heartbeat, request, signal);
    },
    leave: async ({ groupId, members }) =>
      outcomesFromWire(await call(groupService.LeaveGroup, { groupId, members: [...members] }), members.length),

    commitOffsets: async (request) =>
      outcomesFromWire(await call(groupService.CommitOffsets, commitToWire(request)), request.offsets.length),
    async fetchOffsets({ groupId, partitions }) {
      // On the wire, no partitions means all of them.
      if (partitions?.length === 0) return [];
      const { offsets } = await call(groupService.FetchOffsets, {
        groupId,
        partitions: checkPartitions(partitions ?? []),
      });
      return offsets.map(offsetFromWire);
    },
    async deleteOffsets({ groupId, partitions }) {
      const answer = await call(groupService.DeleteOffsets, { groupId, partitions: checkPartitions(partitions) });
      return outcomesFromWire(answer, partitions.length);
    },

    list: async () => (await call(groupService.ListGroups, {})).groups.map(summaryFromWire),
    describe: async ({ groupId }) =>
      descriptionFromWire(await call(groupService.DescribeGroup, { groupId, raw: true })),
    async delete(request) {
      await call(groupService.DeleteGroup, request);
    },
  };
}
