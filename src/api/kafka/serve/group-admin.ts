import { hasCode } from "../../../platform/errors.js";
import type { GroupState } from "../../../platform/group-api.js";
import { failure } from "../failures.js";
import { type Handler, handler } from "../handler.js";
import { deleteGroups, describeGroups, listGroups } from "../messages/groups.js";
import { groupErrors, groupListErrors } from "./error-maps.js";
import { mapInTurn } from "./in-turn.js";

const stateNames: Readonly<Record<GroupState, string>> = {
  empty: "Empty",
  joining: "PreparingRebalance",
  syncing: "CompletingRebalance",
  stable: "Stable",
};
const groupType = "classic";

export const groupAdminHandlers: readonly Handler[] = [
  handler(describeGroups, async ({ groupIds }, { groups, logger }) => ({
    groups: await mapInTurn(new Set(groupIds), async (groupId) => {
      try {
        const group = await groups.describe({ groupId });
        // Kafka shows a host as Java prints an address without a name.
        const members = group.members.map((member) => ({ ...member, clientHost: `/${member.clientHost}` }));
        const protocolName = group.state === "stable" ? group.protocolName : "";
        return { groupId, state: stateNames[group.state], protocolType: group.protocolType, protocolName, members };
      } catch (error) {
        if (hasCode(error, "GROUP_NOT_FOUND")) return { groupId, state: "Dead" };
        return { groupId, ...failure(error, groupErrors, logger) };
      }
    }),
  })),

  handler(listGroups, async ({ states, types }, { groups, logger }) => {
    const [wantsState, wantsType] = [filterOf(states), filterOf(types)];
    try {
      const all = (await groups.list()).map((group) => ({ ...group, state: stateNames[group.state], type: groupType }));
      return { groups: all.filter(({ state, type }) => wantsState(state) && wantsType(type)) };
    } catch (error) {
      return failure(error, groupListErrors, logger);
    }
  }),

  handler(deleteGroups, async ({ groupIds }, { groups, logger }) => ({
    results: await mapInTurn(new Set(groupIds), (groupId) =>
      groups.delete({ groupId }).then(
        () => ({ groupId }),
        (error) => ({ groupId, ...failure(error, groupErrors, logger) }),
      ),
    ),
  })),
];

/** An empty filter lets everything through. */
function filterOf(names: readonly string[]): (name: string) => boolean {
  const wanted = new Set(names.map((name) => name.trim().toLowerCase()));
  return (name) => wanted.size === 0 || wanted.has(name.toLowerCase());
}
