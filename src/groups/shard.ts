import { quote } from "../metadata/topic-settings.js";
import { TidemarkError } from "../platform/errors.js";
import type * as api from "../platform/group-api.js";
import { checkedGrowthBytes, orphans, planCommit, planDeletion, readOffsets } from "./group-offsets.js";
import type { GroupContext } from "./host.js";
import type { Journal } from "./journal.js";
import { groupLimits } from "./limits.js";
import { LiveGroup, type LiveGroupOptions, unlessRefusal } from "./live-group.js";
import { profileBytes } from "./member.js";
import { OffsetTable } from "./offset-table.js";
import type { GroupValue } from "./records.js";
import { toApplicant } from "./requests.js";

/** A change of coordinator forgets at most this share of the retention time, which delays an expiry by as much. */
const idleCheckpointShare = 1 / 64;
/** A group without members or offsets has nothing to keep but its generation. */
const bareGroupRetentionMs = 10 * 60 * 1000;
const groupsPerSweep = 500;

/** The groups of one partition of the offsets topic, for one leader epoch. Each call decides before it first yields. */
export class Shard {
  readonly #context: GroupContext;
  readonly #journal: Journal;
  readonly #groups = new Map<string, LiveGroup>();
  #sizeBytes = 0;
  #unswept: Iterator<LiveGroup, undefined> | undefined;

  static async load(journal: Journal, context: GroupContext): Promise<Shard> {
    const stored = new Map<string, { value: GroupValue | undefined; offsets: OffsetTable }>();
    await journal.replay((record) => {
      const { groupId } = record;
      const entry = stored.get(groupId) ?? { value: undefined, offsets: new OffsetTable(groupId) };
      if (record.kind === "group") entry.value = record.value;
      else entry.offsets.set(record, record.value);
      if (entry.value === undefined && entry.offsets.sizeBytes === 0) stored.delete(groupId);
      else stored.set(groupId, entry);
    });
    journal.checkActive();
    const shard = new Shard(journal, context);
    for (const [groupId, entry] of stored) shard.#groups.set(groupId, shard.#open(groupId, entry));
    return shard;
  }

  private constructor(journal: Journal, context: GroupContext) {
    this.#journal = journal;
    this.#context = context;
  }

  get groups(): ReadonlyMap<string, LiveGroup> {
    return this.#groups;
  }

  async join(request: api.JoinRequest, signal: AbortSignal | undefined): Promise<api.JoinResult> {
    const applicant = toApplicant(request, this.#context.settings, this.#context.random);
    const { profile, first } = applicant;
    return this.#withGroup(request.groupId, (live) => {
      const known = live.group.roster.get(profile.memberId) ?? live.group.roster.instance(profile.instanceId);
      this.#checkRoom(profileBytes(profile) - (known === undefined ? 0 : profileBytes(known.profile)));
      if (!first || !request.requireMemberId || profile.instanceId !== undefined) return live.join(applicant, signal);
      live.reserve(applicant);
      return { joined: false, memberId: profile.memberId } as const;
    });
  }

  async sync(request: api.SyncRequest, signal: AbortSignal | undefined): Promise<{ assignment: Buffer }> {
    const live = this.#ofMember(request);
    this.#checkRoom(request.assignments.reduce((sum, { assignment }) => sum + assignment.length, 0));
    return { assignment: await live.sync(request, signal) };
  }

  async heartbeat(request: api.MemberRef, maxWaitMs: number, signal: AbortSignal | undefined): Promise<void> {
    return this.#ofMember(request).heartbeat(request, maxWaitMs, signal);
  }

  async leave(groupId: string, members: readonly api.MemberName[]): Promise<api.Outcome[]> {
    return this.#groups.get(groupId)?.leave(members) ?? members.map(() => noMembers(groupId));
  }

  async commitOffsets(request: api.CommitRequest): Promise<api.Outcome[]> {
    const { image, clock, awake } = this.#context;
    if (request.generation >= 0 && !this.#groups.has(request.groupId)) {
      const reason = `There is no group ${quote(request.groupId)}, so it has no generation ${request.generation}.`;
      throw new TidemarkError("STALE_GENERATION", `${reason} Join it again.`);
    }
    const change = planCommit(request, { image, wallMs: clock.wallMs() });
    this.#withGroup(request.groupId, (live) => {
      live.group.admitCommit(request, awake.nowMs());
      this.#checkRoom(checkedGrowthBytes(live, change));
      if (change.records.length > 0) live.writeOffsets(change.records);
    });
    if (change.records.length > 0) await this.#journal.written();
    return change.outcomes;
  }

  fetchOffsets(groupId: string, partitions: readonly api.TopicPartition[] | undefined): Promise<api.CommittedOffset[]> {
    const live = this.#groups.get(groupId);
    return this.#reveal(live === undefined ? [] : readOffsets(live, partitions, this.#context.image));
  }

  async deleteOffsets(groupId: string, partitions: readonly api.TopicPartition[]): Promise<api.Outcome[]> {
    const live = this.#groups.get(groupId);
    if (live === undefined) throw await this.#reveal(notFound(groupId));
    const { outcomes, records } = planDeletion(live, partitions, this.#context.image);
    if (records.length === 0) return this.#reveal(outcomes);
    live.writeOffsets(records);
    await this.#journal.written();
    return outcomes;
  }

  list(): api.GroupSummary[] {
    return [...this.#groups].map(([groupId, { group }]) => ({
      groupId,
      state: group.state,
      protocolType: group.protocolType,
    }));
  }

  async describe(groupId: string): Promise<api.GroupDescription> {
    const description = await this.#reveal(this.#groups.get(groupId)?.describe());
    if (description === undefined) throw notFound(groupId);
    return description;
  }

  async delete(groupId: string): Promise<void> {
    const live = this.#groups.get(groupId);
    if (live === undefined) throw await this.#reveal(notFound(groupId));
    const { size } = live.group.roster;
    if (size > 0) {
      const reason = `${live.group.label} has ${size} member${size === 1 ? "" : "s"}, and only an empty one can be deleted.`;
      throw new TidemarkError("GROUP_IN_USE", reason);
    }
    this.#erase(live);
    await this.#journal.written();
  }

  /** Takes up where the last sweep stopped, so that many idle groups never flood the log at once. */
  sweep(): void {
    try {
      this.#unswept ??= this.#groups.values();
      for (let count = 0; count < groupsPerSweep && this.#unswept !== undefined; count++) {
        const { done, value: live } = this.#unswept.next();
        if (done) this.#unswept = undefined;
        else this.#tidy(live);
      }
    } catch (error) {
      unlessRefusal(error);
    }
  }

  close(): void {
    for (const live of this.#groups.values()) live.close();
    this.#groups.clear();
  }

  async #reveal<Answer>(answer: Answer): Promise<Answer> {
    await this.#journal.current();
    return answer;
  }

  /** Removes what has expired or lost its topic. Idle time is counted, never read from a wall clock that may jump. */
  #tidy(live: LiveGroup): void {
    const { image, settings, logger } = this.#context;
    const { offsetsRetentionMs: retentionMs } = settings;
    const keepMs = live.offsets.sizeBytes > 0 ? retentionMs : Math.min(retentionMs, bareGroupRetentionMs);
    if (!live.inUse && live.idleMs >= keepMs) {
      this.#erase(live);
      logger.info({ group: live.groupId, idleMs: live.idleMs }, "removed an idle group and its offsets");
      return;
    }
    const records = orphans(live, image);
    if (records.length > 0) live.writeOffsets(records);
    live.checkpoint(retentionMs * idleCheckpointShare);
  }

  #erase(live: LiveGroup): void {
    live.erase();
    this.#groups.delete(live.groupId);
  }

  #ofMember({ groupId }: api.GroupRef): LiveGroup {
    const live = this.#groups.get(groupId);
    if (live === undefined) throw noMembers(groupId);
    return live;
  }

  /** A group that does not exist comes to do so only if `use` leaves something in it. */
  #withGroup<Result>(groupId: string, use: (live: LiveGroup) => Result): Result {
    const existing = this.#groups.get(groupId);
    if (existing !== undefined) return use(existing);
    if (this.#groups.size >= groupLimits.groupsPerShard) throw full(`${groupLimits.groupsPerShard} groups`);
    const live = this.#open(groupId, undefined);
    const result = use(live);
    if (live.inUse || live.offsets.sizeBytes > 0) this.#groups.set(groupId, live);
    return result;
  }

  #open(groupId: string, stored: LiveGroupOptions["stored"]): LiveGroup {
    const onResize = (growthBytes: number): void => {
      this.#sizeBytes += growthBytes;
    };
    return new LiveGroup({ groupId, context: this.#context, journal: this.#journal, onResize, stored });
  }

  #checkRoom(growthBytes: number): void {
    const { bytesPerShard } = groupLimits;
    if (growthBytes > 0 && this.#sizeBytes + growthBytes > bytesPerShard) throw full(`${bytesPerShard} bytes`);
  }
}

function notFound(groupId: string): TidemarkError {
  return new TidemarkError("GROUP_NOT_FOUND", `There is no group ${quote(groupId)}; see \`tidemark group list\`.`);
}

function noMembers(groupId: string): TidemarkError {
  return new TidemarkError("UNKNOWN_MEMBER", `Group ${quote(groupId)} has no members. Join it afresh.`);
}

function full(limit: string): TidemarkError {
  const reason = `This group's partition of the offsets topic has reached its limit of ${limit}.`;
  return new TidemarkError("GROUP_LIMIT_REACHED", `${reason} Remove unused groups with \`tidemark group delete\`.`);
}
