import type { TidemarkError } from "./errors.js";

/**
 * What a broker does for consumer groups, free of any wire protocol. The steps are those of Kafka's classic group
 * protocol, so members that speak gRPC and Kafka can share a group. Calls reject with a `TidemarkError`; those that
 * name a group must go to its coordinator, and get NOT_COORDINATOR elsewhere.
 */
export interface GroupApi {
  /** Any broker takes this. The first call in a cluster creates the offsets topic. */
  findCoordinator(request: GroupRef): Promise<{ readonly nodeId: number }>;
  /** Waits for the rebalance's other members. An abort ends the wait, and leaves the member to its session timeout. */
  join(request: JoinRequest, signal?: AbortSignal): Promise<JoinResult>;
  /** Waits until the group's leader has sent the assignments and they are committed. */
  sync(request: SyncRequest, signal?: AbortSignal): Promise<{ readonly assignment: Buffer }>;
  /**
   * Rejects with REBALANCE_IN_PROGRESS when the member must join again. With `maxWaitMs` the answer is held that long,
   * or for half the session timeout, so that the member hears of a rebalance the moment it begins.
   */
  heartbeat(request: MemberRef & { readonly maxWaitMs?: number | undefined }, signal?: AbortSignal): Promise<void>;
  /** One outcome per member, in order. A static member may be named by its instance id and an empty member id. */
  leave(request: GroupRef & { readonly members: readonly MemberName[] }): Promise<Outcome[]>;

  /**
   * One outcome per offset, in order, once they are committed in the offsets topic. Commits take effect in the order of
   * the calls. This and the two deletions reject with OUTCOME_UNKNOWN if the write may yet commit.
   */
  commitOffsets(request: CommitRequest): Promise<Outcome[]>;
  /** The offsets that exist, of these partitions or of all. An unknown group has none. */
  fetchOffsets(
    request: GroupRef & { readonly partitions?: readonly TopicPartition[] | undefined },
  ): Promise<CommittedOffset[]>;
  /** One outcome per partition, in order. A topic that a member subscribes to gets GROUP_IN_USE. */
  deleteOffsets(request: GroupRef & { readonly partitions: readonly TopicPartition[] }): Promise<Outcome[]>;

  /** The groups that this broker coordinates. */
  list(): Promise<GroupSummary[]>;
  /** Rejects with GROUP_NOT_FOUND. */
  describe(request: GroupRef): Promise<GroupDescription>;
  /** Removes the group and its offsets. Rejects with GROUP_NOT_FOUND, or with GROUP_IN_USE while it has members. */
  delete(request: GroupRef): Promise<void>;
}

export interface GroupRef {
  readonly groupId: string;
}

export interface MemberName {
  /** Given by the coordinator. Empty on a first join. */
  readonly memberId: string;
  /** A static member's own name, which outlives its process. */
  readonly instanceId?: string | undefined;
}

export interface MemberRef extends GroupRef, MemberName {
  readonly generation: number;
}

export interface TopicPartition {
  readonly topic: string;
  readonly partition: number;
}

/** Undefined for success. */
export type Outcome = TidemarkError | undefined;

export interface JoinRequest extends GroupRef, MemberName {
  readonly clientId: string;
  readonly clientHost: string;
  readonly sessionTimeoutMs: number;
  readonly rebalanceTimeoutMs: number;
  /** "consumer" for consumers. All members of a group have the same. */
  readonly protocolType: string;
  /** The assignors that the member knows, best first, each with its subscription. */
  readonly protocols: readonly { readonly name: string; readonly metadata: Buffer }[];
  /** A first join then only fetches a member id, so that a lost answer leaves no ghost for the others to wait for. */
  readonly requireMemberId: boolean;
}

export type JoinResult = { readonly joined: false; readonly memberId: string } | Joined;

export interface Joined {
  readonly joined: true;
  readonly memberId: string;
  readonly generation: number;
  readonly protocolName: string;
  /** The member that must assign the partitions. */
  readonly leaderId: string;
  /** Empty except for that member. */
  readonly members: readonly (MemberName & { readonly metadata: Buffer })[];
}

export interface SyncRequest extends MemberRef {
  /** Only the group's leader sends any. The coordinator passes the bytes on as they are. */
  readonly assignments: readonly { readonly memberId: string; readonly assignment: Buffer }[];
}

/** With generation -1 and an empty member id it comes from outside the group, which must then have no members. */
export interface CommitRequest extends MemberRef {
  /** If `topicId` is given, a topic of the same name with another id gets TOPIC_RECREATED. */
  readonly offsets: readonly (OffsetToCommit & { readonly topicId?: string | undefined })[];
}

export interface OffsetToCommit extends TopicPartition {
  /** The next offset to read. A negative one is stored like any other, and readers take it for none. */
  readonly offset: number;
  /** The leader epoch of the record before it, or -1. */
  readonly leaderEpoch: number;
  readonly metadata: string;
}

export interface CommittedOffset extends OffsetToCommit {
  /** The topic that had the name when the offset was committed, and has it still as far as the coordinator knows. */
  readonly topicId?: string | undefined;
  readonly committedAtMs: number;
}

export type GroupState = "empty" | "joining" | "syncing" | "stable";

export interface GroupSummary extends GroupRef {
  readonly state: GroupState;
  /** Empty for a group that has only ever committed offsets. */
  readonly protocolType: string;
}

export interface GroupDescription extends GroupSummary {
  readonly generation: number;
  /** Empty until the members have agreed on one. */
  readonly protocolName: string;
  readonly members: readonly MemberDescription[];
}

export interface MemberDescription extends MemberName {
  readonly clientId: string;
  readonly clientHost: string;
  /** Empty unless the group is stable. */
  readonly metadata: Buffer;
  /** While the group is joining, what the member had. Empty while it is syncing. */
  readonly assignment: Buffer;
}
