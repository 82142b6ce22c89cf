import type { RequestInput } from "../../../src/api/kafka/codec/api.js";
import * as apis from "../../../src/api/kafka/messages/groups.js";
import { offsetCommit, offsetDelete, offsetFetch } from "../../../src/api/kafka/messages/offsets.js";
import { encodeSubscription } from "../../../src/records/consumer-protocol.js";
import { waitUntil } from "../../support/process-cluster.js";
import { type Side, type Story, story } from "./side.js";

interface Member {
  readonly groupId: string;
  readonly generation: number;
  readonly memberId: string;
  readonly instanceId: string | null;
}

type Join = RequestInput<typeof apis.joinGroup>;

const share = Buffer.from("share");

function joining(side: Side, groupId: string, fields: Partial<Join> = {}): Join {
  const protocols = [{ name: "range", metadata: encodeSubscription({ topics: [side.name("read")] }, 0) }];
  return {
    groupId,
    sessionTimeoutMs: 60_000,
    rebalanceTimeoutMs: 60_000,
    memberId: "",
    protocolType: "consumer",
    protocols,
    ...fields,
  };
}

/** The only member of a new group, which has joined and not yet synced. */
async function joined(side: Side, stem: string, instanceId: string | null = null): Promise<Member> {
  const groupId = side.name(stem);
  // Before version 4 a member gets its id without a round trip.
  const { memberId, generation } = await side.call(
    apis.joinGroup,
    instanceId === null ? 3 : 5,
    joining(side, groupId, { instanceId }),
  );
  side.alias(memberId, `member of ${stem}`);
  return { groupId, generation, memberId, instanceId };
}

async function stable(side: Side, stem: string, instanceId: string | null = null): Promise<Member> {
  const member = await joined(side, stem, instanceId);
  await side.call(apis.syncGroup, 4, { ...member, assignments: [{ memberId: member.memberId, assignment: share }] });
  return member;
}

/** Has a second member join, and returns while its request waits for the first to join again. */
async function disturb(side: Side, member: Member) {
  const answer = (await side.connect()).call(apis.joinGroup, 3, joining(side, member.groupId));
  answer.catch(() => {});
  await waitUntil("the group rebalances", async () => (await side.call(apis.heartbeat, 4, member)).errorCode !== 0);
  return { answer };
}

/** A group without members, which has committed offset 3 of the topic "read". */
async function idle(side: Side, stem: string): Promise<string> {
  const groupId = side.name(stem);
  const partitions = [{ partition: 0, offset: 3, leaderEpoch: 0, metadata: "note" }];
  await side.call(offsetCommit, 8, { groupId, topics: [{ name: side.name("read"), partitions }] });
  return groupId;
}

async function noteOffsets(side: Side, label: string, groupId: string): Promise<void> {
  await side.ask(label, offsetFetch, 7, { groupId, topics: null });
}

const findCoordinator = story(apis.findCoordinator, async (side, ask, version) => {
  const find = (label: string, keyType: number, ...keys: string[]) => ask(label, { key: keys[0], keys, keyType });
  await find("groups", 0, side.name("one"), side.name("two"));
  await find("an empty id", 0, "");
  if (version < 1) return;
  await find("a transaction", 1, "ledger");
  await find("an unknown type", 9, "key");
  if (version >= 4) await find("none", 0);
});

const joinGroup = story(apis.joinGroup, async (side, ask, version) => {
  const groupId = side.name("joined");
  const join = async (label: string, alias: string, fields: Partial<Join>) => {
    const answer = await side.call(apis.joinGroup, version, joining(side, groupId, fields));
    side.alias(answer.memberId, alias);
    side.note(label, answer);
    return answer;
  };

  await ask("an empty group id", joining(side, ""));
  await ask("a session of 1 ms", joining(side, groupId, { sessionTimeoutMs: 1 }));
  await ask("a session of a day", joining(side, groupId, { sessionTimeoutMs: 86_400_000 }));
  await ask("no protocols", joining(side, side.name("mute"), { protocols: [] }));
  await ask("no protocol type", joining(side, side.name("untyped"), { protocolType: "" }));
  await ask("a stranger in an unknown group", joining(side, side.name("unknown"), { memberId: "stranger" }));

  const { memberId } = await join("first", "first", {});
  if (version >= 4) await join("with the id", "first", { memberId });
  await join("again before the sync", "first", { memberId });
  const member = { groupId, memberId, generation: 1, instanceId: null };
  await side.call(apis.syncGroup, 4, { ...member, assignments: [] });
  await ask("a stranger", joining(side, groupId, { memberId: "stranger" }));
  await ask("another protocol type", joining(side, groupId, { protocolType: "connect" }));
  await ask("no common protocol", joining(side, groupId, { protocols: [{ name: "other", metadata: share }] }));

  const second = await disturb(side, member);
  const leaders = await side.call(apis.joinGroup, version, joining(side, groupId, { memberId }));
  side.alias((await second.answer).memberId, "second");
  side.note("the leader of two", leaders);
  side.note("the follower of two", await second.answer);

  if (version < 5) return;
  const fixed = { groupId: side.name("static"), instanceId: "host-1" };
  const old = await join("a static member", "old", fixed);
  await side.call(apis.syncGroup, 4, { ...fixed, memberId: old.memberId, generation: 1, assignments: [] });
  await join("its next run", "new", fixed);
  await join("its old run", "old", { ...fixed, memberId: old.memberId });
});

const syncGroup = story(apis.syncGroup, async (side, ask, version) => {
  const member = await joined(side, "synced");
  const assignments = [
    { memberId: member.memberId, assignment: share },
    { memberId: "stranger", assignment: share },
  ];

  await ask("a stranger", { ...member, memberId: "stranger", assignments });
  await ask("another generation", { ...member, generation: 5, assignments });
  await ask("an unknown group", { ...member, groupId: side.name("unknown"), assignments });
  await ask("an empty group id", { ...member, groupId: "", assignments });
  await ask("the leader", { ...member, assignments });
  await ask("again", { ...member, assignments: [] });
  await disturb(side, member);
  await ask("while rebalancing", { ...member, assignments });
  await ask("a leader that leaves itself out", { ...(await joined(side, "selfless")), assignments: [] });
  if (version >= 3)
    await ask("a fenced instance", { ...(await joined(side, "static", "host-1")), memberId: "old", assignments: [] });
});

const heartbeat = story(apis.heartbeat, async (side, ask, version) => {
  const member = await stable(side, "beating");

  await ask("stable", member);
  await ask("before the sync", await joined(side, "unsynced"));
  await ask("a stranger", { ...member, memberId: "stranger" });
  await ask("another generation", { ...member, generation: 5 });
  await ask("an unknown group", { ...member, groupId: side.name("unknown") });
  await ask("an empty group id", { ...member, groupId: "" });
  await disturb(side, member);
  await ask("while rebalancing", member);
  if (version < 3) return;
  const fixed = await stable(side, "static", "host-1");
  await ask("a fenced instance", { ...fixed, memberId: "old" });
  await ask("an unknown instance", { ...fixed, instanceId: "host-2" });
});

const leaveGroup = story(apis.leaveGroup, async (side, ask, version) => {
  const leave = (label: string, { groupId, memberId, instanceId }: Member) =>
    ask(label, { groupId, memberId, members: [{ memberId, instanceId }] });
  const member = await stable(side, "left");

  await leave("a stranger", { ...member, memberId: "stranger" });
  await leave("an unknown group", { ...member, groupId: side.name("unknown") });
  await leave("an empty group id", { ...member, groupId: "" });
  await leave("the member", member);
  await leave("again", member);
  await side.ask("afterwards", apis.describeGroups, 5, { groupIds: [member.groupId] });
  if (version < 3) return;
  const fixed = await stable(side, "static", "host-1");
  await ask("nobody", { groupId: fixed.groupId, members: [] });
  await leave("a fenced instance", { ...fixed, memberId: "old" });
  await leave("by instance id alone", { ...fixed, memberId: "" });
});

const describeGroups = story(apis.describeGroups, async (side, ask, version) => {
  await side.topic("read");
  const describe = (label: string, ...groupIds: string[]) => ask(label, { groupIds });
  const member = await stable(side, "stable", "host-1");

  await describe("stable", member.groupId);
  await describe("before the sync", (await joined(side, "unsynced")).groupId);
  await describe("only offsets", await idle(side, "idle"));
  await describe("unknown", side.name("unknown"));
  await describe("an empty id", "");
  await describe("none");
  if (version >= 3) await ask("with operations", { groupIds: [member.groupId], includeAuthorizedOperations: true });
  await disturb(side, member);
  const { groups } = await side.call(apis.describeGroups, version, { groupIds: [member.groupId] });
  for (const { memberId, instanceId } of groups[0]?.members ?? [])
    if (memberId !== member.memberId && !instanceId) side.alias(memberId, "second");
  side.note("while rebalancing", { groups });
});

const listGroups = story(apis.listGroups, async (side, _, version) => {
  await side.topic("read");
  const own = [
    (await stable(side, "stable")).groupId,
    (await joined(side, "unsynced")).groupId,
    await idle(side, "idle"),
  ];
  const list = async (label: string, filters: RequestInput<typeof apis.listGroups>) => {
    const answer = await side.call(apis.listGroups, version, filters);
    side.note(label, { ...answer, groups: answer.groups.filter(({ groupId }) => own.includes(groupId)) });
  };

  await list("all", {});
  if (version >= 4)
    for (const state of ["Stable", "empty", "nonsense"]) await list(`state ${state}`, { states: [state] });
  if (version >= 5)
    for (const type of ["classic", "Classic", "consumer"]) await list(`type ${type}`, { types: [type] });
});

const deleteGroups = story(apis.deleteGroups, async (side, ask) => {
  await side.topic("read");
  const groupId = await idle(side, "idle");

  await ask("idle, in use and unknown", {
    groupIds: [groupId, (await stable(side, "stable")).groupId, side.name("unknown")],
  });
  await noteOffsets(side, "afterwards", groupId);
  await ask("again", { groupIds: [groupId] });
  await ask("an empty id", { groupIds: [""] });
  await ask("repeated", { groupIds: [await idle(side, "twin"), side.name("twin")] });
});

const commitOffsets = story(offsetCommit, async (side, ask, version) => {
  const { name } = await side.topic("read");
  const commit = (label: string, who: Partial<Member> & { groupId: string }, fields = {}, topic = name) =>
    ask(label, {
      ...who,
      topics: [{ name: topic, partitions: [{ partition: 0, offset: 7, leaderEpoch: 0, metadata: "note", ...fields }] }],
    });
  const lone = { groupId: side.name("lone") };
  const member = await stable(side, "stable");

  await commit("without members", lone);
  await noteOffsets(side, "without members, read back", lone.groupId);
  await commit("negative, with null metadata", lone, { offset: -5, metadata: null });
  await commit("metadata too long", lone, { metadata: "x".repeat(4097) });
  await commit("unknown partition", lone, { partition: 1 });
  await commit("unknown topic", lone, {}, side.name("unknown"));
  await noteOffsets(side, "the refused, read back", lone.groupId);
  await commit("an empty group id", { groupId: "" });
  await commit("a member of an unknown group", { ...member, groupId: side.name("unknown") });
  await commit("a member", member);
  await commit("an outsider", { groupId: member.groupId });
  await commit("a stranger", { ...member, memberId: "stranger" });
  await commit("another generation", { ...member, generation: 5 });
  await commit("before the sync", await joined(side, "unsynced"));
  await disturb(side, member);
  await commit("while rebalancing", member, { offset: 8 });
  await noteOffsets(side, "the member's, read back", member.groupId);
  await ask("nothing", { ...lone, topics: [] });
  if (version >= 7) await commit("a fenced instance", { ...(await stable(side, "static", "host-1")), memberId: "old" });
});

const fetchOffsets = story(offsetFetch, async (side, ask, version) => {
  const { name } = await side.topic("read");
  const groupId = await idle(side, "idle");
  const read = (label: string, groupId: string, topics: { name: string; partitions: number[] }[] | null) =>
    ask(label, { groupId, topics, groups: [{ groupId, topics }], requireStable: true });

  await read("known and unknown", groupId, [
    { name, partitions: [0, 1] },
    { name: side.name("unknown"), partitions: [0] },
  ]);
  await read("an unknown group", side.name("unknown"), [{ name, partitions: [0] }]);
  await read("none", groupId, []);
  if (version < 2) return;
  await read("all", groupId, null);
  await read("all of an unknown group", side.name("unknown"), null);
  if (version >= 8) await ask("two groups", { groups: [{ groupId }, { groupId: await idle(side, "other") }] });
});

const deleteOffsets = story(offsetDelete, async (side, ask) => {
  const [{ name }, other] = [await side.topic("read"), await side.topic("other")];
  const remove = (label: string, groupId: string, ...names: string[]) =>
    ask(label, { groupId, topics: names.map((name) => ({ name, partitions: [{ partition: 0 }, { partition: 1 }] })) });
  const groupId = await idle(side, "idle");

  await remove("committed, not committed and unknown", groupId, name, other.name, side.name("unknown"));
  await noteOffsets(side, "afterwards", groupId);
  await remove("subscribed and not", (await stable(side, "stable")).groupId, name, other.name);
  await remove("an unknown group", side.name("unknown"), name);
  await remove("an empty group id", "", name);
});

export const groupStories: readonly Story[] = [
  findCoordinator,
  joinGroup,
  syncGroup,
  heartbeat,
  leaveGroup,
  describeGroups,
  listGroups,
  deleteGroups,
  commitOffsets,
  fetchOffsets,
  deleteOffsets,
];
