import { quote } from "../metadata/topic-settings.js";
import { defined } from "../platform/assert.js";
import { TidemarkError } from "../platform/errors.js";
import type { GroupState, Joined, MemberName, MemberRef, SyncRequest } from "../platform/group-api.js";
import { groupLimits } from "./limits.js";
import {
  changesTopics,
  electProtocol,
  type Member,
  type MemberProfile,
  type MemberSnapshot,
  metadataFor,
  noBytes,
  sameProtocols,
} from "./member.js";
import { Roster } from "./roster.js";

/** What a coordinator's successor needs to carry on. */
export interface GroupSnapshot {
  readonly state: GroupState;
  readonly generation: number;
  readonly protocolType: string;
  readonly protocolName: string;
  readonly leaderId: string;
  readonly members: readonly MemberSnapshot[];
}

export type GroupEvent =
  /** The snapshot has changed, and must be committed before any "joined" or "synced" is passed on. */
  | { readonly kind: "changed" }
  | { readonly kind: "joined"; readonly memberId: string; readonly result: Joined }
  | { readonly kind: "synced"; readonly memberId: string; readonly assignment: Buffer }
  | { readonly kind: "removed"; readonly memberId: string; readonly reason: string; readonly error: TidemarkError }
  | { readonly kind: "rebalancing"; readonly reason: string }
  | { readonly kind: "settled" };

export interface Applicant {
  /** On a first join, with the id that the member is to have. */
  readonly profile: MemberProfile;
  readonly protocolType: string;
  readonly first: boolean;
}

export const newGroup: GroupSnapshot = {
  state: "empty",
  generation: 0,
  protocolType: "",
  protocolName: "",
  leaderId: "",
  members: [],
};

/**
 * One group's membership under Kafka's classic protocol, with no I/O: requests and the time go in, and events come out.
 * A method that throws has changed nothing.
 */
export class Group {
  readonly label: string;
  readonly roster: Roster;
  readonly #initialDelayMs: number;
  #state: GroupState;
  #generation: number;
  #protocolType: string;
  #protocolName: string;
  #leaderId: string;
  /** When the round of joins, or of syncs, began. */
  #roundStartMs: number;
  /** Until when a group that was empty waits for more members. */
  #gatherUntilMs: number | undefined;
  #events: GroupEvent[] = [];

  constructor(options: { groupId: string; snapshot: GroupSnapshot; initialDelayMs: number; nowMs: number }) {
    const { snapshot, nowMs } = options;
    this.label = `Group ${quote(options.groupId)}`;
    this.roster = new Roster(this.label);
    this.#initialDelayMs = options.initialDelayMs;
    this.#state = snapshot.state;
    this.#generation = snapshot.generation;
    this.#protocolType = snapshot.protocolType;
    this.#protocolName = snapshot.protocolName;
    this.#leaderId = snapshot.leaderId;
    this.#roundStartMs = nowMs;
    for (const { assignment, ...profile } of snapshot.members) {
      Object.assign(this.roster.add(profile, nowMs), { assignment, synced: snapshot.state === "stable" });
    }
  }

  get state(): GroupState {
    return this.#state;
  }

  get protocolType(): string {
    return this.#protocolType;
  }

  snapshot(): GroupSnapshot {
    return {
      state: this.#state,
      generation: this.#generation,
      protocolType: this.#protocolType,
      protocolName: this.#protocolName,
      leaderId: this.#leaderId,
      members: this.roster.all.map(({ profile, assignment }) => ({ ...profile, assignment })),
    };
  }

  takeEvents(): GroupEvent[] {
    return this.#events.splice(0);
  }

  /** Keeps a place for a member that is told its id and must come back with it. */
  reserve({ profile, protocolType }: Applicant, nowMs: number): void {
    this.#checkAdmission(profile, protocolType, undefined);
    this.roster.pending.set(profile.memberId, nowMs + profile.sessionTimeoutMs);
  }

  /** The answer is a "joined" event, now or later. */
  join({ profile, protocolType, first }: Applicant, nowMs: number): void {
    const isNew = first || (profile.instanceId === undefined && this.roster.pending.has(profile.memberId));
    const known = isNew ? this.roster.instance(profile.instanceId) : this.roster.identify(profile);
    this.#checkAdmission(profile, protocolType, known);
    const sameType = protocolType === this.#protocolType;
    this.#protocolType = protocolType;
    if (known === undefined) {
      if (this.#state === "empty" || this.#gatherUntilMs !== undefined)
        this.#gatherUntilMs = nowMs + this.#initialDelayMs;
      this.#awaitRound(this.roster.add(profile, nowMs), "a member joined", nowMs);
    } else if (isNew) this.#replace(known, profile, sameType, nowMs);
    else this.#rejoin(known, profile, sameType, nowMs);
  }

  /** The answer is a "synced" event, now or later. */
  sync(request: Omit<SyncRequest, "groupId">, nowMs: number): void {
    const member = this.#current(request);
    if (this.#state === "joining") throw this.rebalancing();
    const assigns = this.#state === "syncing" && request.memberId === this.#leaderId;
    if (assigns) this.#assign(request.assignments);
    Object.assign(member, { heardAtMs: nowMs, waitsFor: "sync", synced: true });
    if (this.#state !== "stable") return;
    for (const each of assigns ? this.roster.all : [member]) {
      if (each.waitsFor !== "sync") continue;
      this.#release(each, nowMs);
      this.#events.push({ kind: "synced", memberId: each.profile.memberId, assignment: each.assignment });
    }
  }

  /** Unlike the others, it renews the member's session even when it throws REBALANCE_IN_PROGRESS. */
  heartbeat(request: Omit<MemberRef, "groupId">, nowMs: number): Member {
    const member = this.#current(request);
    member.heardAtMs = nowMs;
    if (this.#state === "joining") throw this.rebalancing();
    return member;
  }

  /** Throws unless offsets may be committed in this name. */
  admitCommit(request: Omit<MemberRef, "groupId">, nowMs: number): void {
    if (request.generation < 0 && this.#state === "empty") return;
    if (request.generation < 0 && request.memberId === "" && request.instanceId === undefined) {
      const reason = `${this.label} has members, and only they may commit its offsets. Stop them first.`;
      throw new TidemarkError("UNKNOWN_MEMBER", reason);
    }
    const member = this.#current(request);
    // While the others join it still owns its partitions. Once the generation has moved on, it has yet to learn which.
    if (this.#state === "syncing") throw this.rebalancing();
    member.heardAtMs = nowMs;
  }

  leave(name: MemberName, nowMs: number): void {
    if (!this.roster.pending.delete(name.memberId)) {
      const byInstance = name.memberId === "" ? this.roster.instance(name.instanceId) : undefined;
      this.#expel([byInstance ?? this.roster.identify(name)], "it left", nowMs);
    }
    this.#maybeCompleteJoins(nowMs);
  }

  /** The member's held request has lost its caller. One that never learned its id cannot come back. */
  abandon({ memberId, knowsId }: { memberId: string; knowsId: boolean }, nowMs: number): void {
    const member = this.roster.get(memberId);
    if (member?.waitsFor === undefined) return;
    this.#release(member, nowMs);
    if (!knowsId && member.profile.instanceId === undefined) this.#expel([member], "it gave up joining", nowMs);
    this.#maybeCompleteJoins(nowMs);
  }

  /** The earliest time at which `tick` may have work. */
  nextDeadlineMs(): number {
    const sessions = this.roster.all.map(sessionEndMs);
    return Math.min(...sessions, ...this.roster.pending.values(), this.#roundEndMs(), this.#gatherUntilMs ?? Infinity);
  }

  tick(nowMs: number): void {
    for (const [memberId, lapsesAtMs] of this.roster.pending) {
      if (lapsesAtMs <= nowMs) this.roster.pending.delete(memberId);
    }
    const silent = this.roster.all.filter((member) => sessionEndMs(member) <= nowMs);
    this.#expel(silent, "its session timed out", nowMs);
    if (this.#state !== "joining" && this.#roundEndMs() <= nowMs) {
      const late = this.roster.all.filter(({ synced }) => !synced);
      this.#expel(late, "it did not sync within the rebalance timeout", nowMs);
    }
    this.#maybeCompleteJoins(nowMs);
  }

  rebalancing(): TidemarkError {
    return new TidemarkError("REBALANCE_IN_PROGRESS", `${this.label} is rebalancing. Join it again.`);
  }

  #checkAdmission(profile: MemberProfile, protocolType: string, replaced: Member | undefined): void {
    if (protocolType !== this.#protocolType && this.roster.size > (replaced === undefined ? 0 : 1)) {
      const reason = `${this.label} has members of type ${quote(this.#protocolType)}, not ${quote(protocolType)}.`;
      throw new TidemarkError("INCONSISTENT_PROTOCOL", reason);
    }
    this.roster.checkAdmission(profile, replaced);
  }

  #current(request: Omit<MemberRef, "groupId">): Member {
    const member = this.roster.identify(request);
    if (request.generation === this.#generation) return member;
    const reason = `${this.label} is in generation ${this.#generation}, not ${request.generation}. Join it again.`;
    throw new TidemarkError("STALE_GENERATION", reason);
  }

  #rejoin(member: Member, profile: MemberProfile, sameType: boolean, nowMs: number): void {
    const changed = !sameType || !sameProtocols(member.profile.protocols, profile.protocols);
    // A join is the leader's only way to say that the topics have changed and it wants to assign again.
    const leaderAsks = this.#state === "stable" && profile.memberId === this.#leaderId;
    if (this.#state === "joining" || changed || leaderAsks) {
      this.roster.update(member, { ...profile, instanceId: member.profile.instanceId });
      this.#awaitRound(member, changed ? "a member changed its subscription" : "the leader joined again", nowMs);
    } else this.#answerJoin(member, this.#leaderId, nowMs);
  }

  /** A static member's new process takes the place of its last. */
  #replace(old: Member, profile: MemberProfile, sameType: boolean, nowMs: number): void {
    const leaderId = this.#leaderId;
    this.#remove(old, "its instance joined again", this.roster.fenced(profile.instanceId ?? ""));
    const member = Object.assign(this.roster.add(profile, nowMs), { assignment: old.assignment, synced: true });
    if (leaderId === old.profile.memberId) this.#leaderId = profile.memberId;

    // While syncing, the leader is assigning to the old member id, and the new one would get nothing.
    const fits = this.#state === "stable" && sameType && electProtocol(this.roster.profiles) === this.#protocolName;
    if (fits && !changesTopics(this.#protocolType, old.profile, profile)) {
      this.#events.push({ kind: "changed" });
      // Told that it leads, it would compute an assignment that nobody receives.
      this.#answerJoin(member, leaderId, nowMs);
    } else this.#awaitRound(member, "a static member came back changed, or during a rebalance", nowMs);
  }

  #awaitRound(member: Member, reason: string, nowMs: number): void {
    this.#beginRebalance(reason, nowMs);
    member.waitsFor = "join";
    this.#maybeCompleteJoins(nowMs);
  }

  #beginRebalance(reason: string, nowMs: number): void {
    if (this.#state === "joining") return;
    this.#state = "joining";
    this.#roundStartMs = nowMs;
    for (const member of this.roster.all) if (member.waitsFor === "sync") this.#release(member, nowMs);
    this.#events.push({ kind: "rebalancing", reason });
  }

  #maybeCompleteJoins(nowMs: number): void {
    if (this.#state !== "joining") return;
    const timedOut = this.#roundEndMs() <= nowMs;
    if (timedOut || (this.#gatherUntilMs ?? 0) <= nowMs) this.#gatherUntilMs = undefined;
    const absent = this.roster.all.filter(({ waitsFor }) => waitsFor !== "join");
    const awaited = absent.length > 0 || this.roster.pending.size > 0 || this.#gatherUntilMs !== undefined;
    if (awaited && !timedOut && this.roster.size > 0) return;

    // A static member keeps its place, and gets its share, for as long as its session lasts.
    const late = absent.filter(({ profile }) => profile.instanceId === undefined);
    this.#expel(late, "it did not join within the rebalance timeout", nowMs);
    const present = this.roster.all.filter(({ waitsFor }) => waitsFor === "join");
    this.#roundStartMs = nowMs;
    if (present.length > 0 || this.roster.size === 0) this.#beginGeneration(present, nowMs);
  }

  #beginGeneration(present: readonly Member[], nowMs: number): void {
    const leader = present.find(({ profile }) => profile.memberId === this.#leaderId) ?? present[0];
    this.#generation++;
    this.#gatherUntilMs = undefined;
    this.#state = leader === undefined ? "empty" : "syncing";
    this.#leaderId = leader?.profile.memberId ?? "";
    this.#protocolName = leader === undefined ? "" : defined(electProtocol(this.roster.profiles), "a common protocol");
    for (const member of this.roster.all) {
      // An absent static member is not asked to sync, or its absence would start one rebalance after another.
      Object.assign(member, { assignment: noBytes, synced: member.waitsFor !== "join" });
    }
    this.#events.push({ kind: "changed" });
    for (const member of present) this.#answerJoin(member, this.#leaderId, nowMs);
  }

  #answerJoin(member: Member, leaderId: string, nowMs: number): void {
    const { memberId } = member.profile;
    const protocolName = this.#protocolName;
    const members = (memberId === leaderId ? this.roster.profiles : []).map((profile) => ({
      memberId: profile.memberId,
      instanceId: profile.instanceId,
      metadata: metadataFor(profile, protocolName),
    }));
    this.#release(member, nowMs);
    const result = { joined: true, memberId, generation: this.#generation, protocolName, leaderId, members } as const;
    this.#events.push({ kind: "joined", memberId, result });
  }

  #assign(assignments: SyncRequest["assignments"]): void {
    const given = new Map(assignments.map(({ memberId, assignment }) => [memberId, assignment]));
    const shareOf = ({ profile }: Member): Buffer => given.get(profile.memberId) ?? noBytes;
    const bytes = this.roster.all.reduce((sum, member) => sum + shareOf(member).length, 0);
    if (bytes > groupLimits.membershipBytes) {
      const reason = `${this.label} got ${bytes} bytes of assignments, and the limit is ${groupLimits.membershipBytes}.`;
      throw new TidemarkError("GROUP_LIMIT_REACHED", reason);
    }
    // Copied, because a view would keep its whole request in memory.
    for (const member of this.roster.all) member.assignment = Buffer.from(shareOf(member));
    this.#state = "stable";
    this.#events.push({ kind: "changed" }, { kind: "settled" });
  }

  #expel(members: readonly Member[], reason: string, nowMs: number): void {
    if (members.length === 0) return;
    for (const member of members) this.#remove(member, reason, this.roster.unknown(member.profile.memberId));
    this.#beginRebalance(`a member was removed: ${reason}`, nowMs);
    // Or a successor would take their commits, and leave their partitions unread for another session.
    this.#events.push({ kind: "changed" });
  }

  #remove(member: Member, reason: string, error: TidemarkError): void {
    this.roster.remove(member);
    this.#events.push({ kind: "removed", memberId: member.profile.memberId, reason, error });
  }

  #release(member: Member, nowMs: number): void {
    member.waitsFor = undefined;
    member.heardAtMs = nowMs;
  }

  #roundEndMs(): number {
    const members = this.roster.all;
    if (members.length === 0 || (this.#state !== "joining" && members.every(({ synced }) => synced))) return Infinity;
    return this.#roundStartMs + Math.max(...members.map(({ profile }) => profile.rebalanceTimeoutMs));
  }
}

function sessionEndMs({ waitsFor, heardAtMs, profile }: Member): number {
  return waitsFor === undefined ? heardAtMs + profile.sessionTimeoutMs : Infinity;
}
