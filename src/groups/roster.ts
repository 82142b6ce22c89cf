import { quote } from "../metadata/topic-settings.js";
import { TidemarkError } from "../platform/errors.js";
import type { MemberName } from "../platform/group-api.js";
import { groupLimits } from "./limits.js";
import { commonProtocols, type Member, type MemberProfile, noBytes, profileBytes } from "./member.js";

/** Who is in a group, and who may come in. */
export class Roster {
  /** Ids that were given out and have not yet come back in a join, with the time at which each lapses. */
  readonly pending = new Map<string, number>();
  readonly #label: string;
  /** Oldest first. */
  readonly #members = new Map<string, Member>();
  readonly #byInstance = new Map<string, Member>();
  #profileBytes = 0;

  constructor(label: string) {
    this.#label = label;
  }

  get size(): number {
    return this.#members.size;
  }

  get all(): Member[] {
    return [...this.#members.values()];
  }

  get profiles(): MemberProfile[] {
    return this.all.map(({ profile }) => profile);
  }

  get sizeBytes(): number {
    const assignments = this.all.reduce((sum, { assignment }) => sum + assignment.length, 0);
    return this.#profileBytes + assignments + this.pending.size * 256;
  }

  get(memberId: string): Member | undefined {
    return this.#members.get(memberId);
  }

  instance(instanceId: string | undefined): Member | undefined {
    return instanceId === undefined ? undefined : this.#byInstance.get(instanceId);
  }

  /** Throws UNKNOWN_MEMBER, or MEMBER_FENCED if a later process has taken the instance id. */
  identify({ memberId, instanceId }: MemberName): Member {
    const member = instanceId === undefined ? this.get(memberId) : this.instance(instanceId);
    if (member === undefined) throw this.unknown(memberId || (instanceId ?? ""));
    if (member.profile.memberId !== memberId) throw this.fenced(instanceId ?? "");
    return member;
  }

  unknown(name: string): TidemarkError {
    return new TidemarkError("UNKNOWN_MEMBER", `${this.#label} has no member ${quote(name)}. Join it afresh.`);
  }

  fenced(instanceId: string): TidemarkError {
    const reason = `${this.#label} has a newer member with the instance id ${quote(instanceId)}. Give each its own.`;
    return new TidemarkError("MEMBER_FENCED", reason);
  }

  /** Throws unless the group can take `profile`, in the place of `replaced` if there is one. */
  checkAdmission(profile: MemberProfile, replaced: Member | undefined): void {
    const others = this.profiles.filter((other) => other !== replaced?.profile);
    if (commonProtocols([profile, ...others]).length === 0) {
      const [theirs, its] = [others, [profile]].map((each) => commonProtocols(each).map(quote).join(", "));
      const reason = `${this.#label} has members that share the assignors ${theirs}, and this one offers ${its}.`;
      throw new TidemarkError("INCONSISTENT_PROTOCOL", reason);
    }
    const { membersPerGroup, membershipBytes } = groupLimits;
    const hasPlace = replaced !== undefined || this.pending.has(profile.memberId);
    if (!hasPlace && this.size + this.pending.size >= membersPerGroup) {
      throw new TidemarkError("GROUP_LIMIT_REACHED", `${this.#label} has ${membersPerGroup} members, the limit.`);
    }
    const bytes = this.#profileBytes + profileBytes(profile) - (replaced ? profileBytes(replaced.profile) : 0);
    if (bytes > membershipBytes) {
      const reason = `${this.#label} would have ${bytes} bytes of subscriptions, and the limit is ${membershipBytes}.`;
      throw new TidemarkError("GROUP_LIMIT_REACHED", reason);
    }
  }

  add(profile: MemberProfile, nowMs: number): Member {
    const member = { profile, assignment: noBytes, heardAtMs: nowMs, waitsFor: undefined, synced: false };
    this.pending.delete(profile.memberId);
    this.#members.set(profile.memberId, member);
    if (profile.instanceId !== undefined) this.#byInstance.set(profile.instanceId, member);
    this.#profileBytes += profileBytes(profile);
    return member;
  }

  /** For the same member id and instance id. */
  update(member: Member, profile: MemberProfile): void {
    this.#profileBytes += profileBytes(profile) - profileBytes(member.profile);
    member.profile = profile;
  }

  remove({ profile }: Member): void {
    this.#members.delete(profile.memberId);
    if (profile.instanceId !== undefined) this.#byInstance.delete(profile.instanceId);
    this.#profileBytes -= profileBytes(profile);
  }
}
