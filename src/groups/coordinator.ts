import type { PartitionState } from "../metadata/image.js";
import { noLeader } from "../metadata/records.js";
import { Backoff } from "../platform/backoff.js";
import { every, sleep, type Timer } from "../platform/clock.js";
import { hasCode, TidemarkError } from "../platform/errors.js";
import type * as api from "../platform/group-api.js";
import { crc32c } from "../records/checksum.js";
import { aborted } from "./held-requests.js";
import type { GroupContext, GroupHost } from "./host.js";
import { LagMonitor } from "./lag.js";
import { offsetsTopic } from "./limits.js";
import type { LiveGroup } from "./live-group.js";
import { checkGroupId } from "./requests.js";
import type { Shard } from "./shard.js";
import { Tenure } from "./tenure.js";

/** The partition of the offsets topic that holds a group. Stored records depend on it, so it can never change. */
export function partitionOfGroup(groupId: string, partitionCount: number): number {
  return crc32c(Buffer.from(groupId)) % partitionCount;
}

const longestSweepIntervalMs = 10_000;

/** Coordinates the groups of each partition of the offsets topic that this broker leads. */
export class GroupCoordinator implements api.GroupApi {
  readonly lag: LagMonitor;
  readonly #context: GroupContext;
  readonly #tenures = new Map<number, Tenure>();
  /** By partition. Requests that must wait share one promise, and so keep their order. */
  readonly #gates = new Map<number, Promise<void>>();
  #host: GroupHost | undefined;
  #timers: Timer[] = [];
  #creating: Promise<void> | undefined;

  constructor(context: GroupContext) {
    this.#context = context;
    this.lag = new LagMonitor(context, () => this.groups());
  }

  start(host: GroupHost): void {
    const { clock, settings } = this.#context;
    this.#host = host;
    this.lag.start(host);
    this.#timers = [
      // Sessions must run out even if no request ever comes to make this broker look.
      every(clock, settings.failureTimeoutMs / 2, () => {
        for (let partition = 0; partition < this.#partitionCount; partition++) this.#tenure(partition);
      }),
      every(clock, Math.min(settings.offsetsRetentionMs / 8, longestSweepIntervalMs), () => {
        for (const { shard } of this.#tenures.values()) shard?.sweep();
      }),
    ];
  }

  /** The groups themselves go when their partitions' epochs end. */
  stop(): void {
    this.#host = undefined;
    this.lag.stop();
    for (const timer of this.#timers) timer.cancel();
  }

  /** The groups that are loaded here, for metrics. */
  *groups(): Iterable<LiveGroup> {
    for (const { shard } of this.#tenures.values()) yield* shard?.groups.values() ?? [];
  }

  async findCoordinator({ groupId }: api.GroupRef): Promise<{ nodeId: number }> {
    checkGroupId(groupId);
    if (this.#stateOf(this.#partitionOf(groupId)) === undefined) await this.#createTopic();
    const partition = this.#partitionOf(groupId);
    this.#joinedHost();
    if (this.#stateOf(partition)?.leader === this.#context.nodeId) {
      // A broker that is cut off would name itself for ever. Any other trouble is for the next request to report.
      await this.#gate(partition)?.catch((error: unknown) => {
        if (!hasCode(error, "NOT_COORDINATOR", "COORDINATOR_LOADING", "LOG_DAMAGED")) throw error;
      });
    }
    const { leader = noLeader, reason = "it is being created" } = this.#stateOf(partition) ?? {};
    if (leader !== noLeader) return { nodeId: leader };
    const label = `${offsetsTopic.name}/${partition}`;
    throw new TidemarkError("COORDINATOR_NOT_AVAILABLE", `${label}, which holds the group, has no leader: ${reason}.`);
  }

  join(request: api.JoinRequest, signal?: AbortSignal): Promise<api.JoinResult> {
    return this.#serve(request, (shard) => shard.join(request, signal), signal);
  }

  sync(request: api.SyncRequest, signal?: AbortSignal): Promise<{ assignment: Buffer }> {
    return this.#serve(request, (shard) => shard.sync(request, signal), signal);
  }

  heartbeat(request: api.MemberRef & { maxWaitMs?: number | undefined }, signal?: AbortSignal): Promise<void> {
    return this.#serve(request, (shard) => shard.heartbeat(request, request.maxWaitMs ?? 0, signal), signal);
  }

  leave(request: api.GroupRef & { members: readonly api.MemberName[] }): Promise<api.Outcome[]> {
    return this.#serve(request, (shard) => shard.leave(request.groupId, request.members));
  }

  commitOffsets(request: api.CommitRequest): Promise<api.Outcome[]> {
    return this.#serve(request, (shard) => shard.commitOffsets(request));
  }

  fetchOffsets(
    request: api.GroupRef & { partitions?: readonly api.TopicPartition[] | undefined },
  ): Promise<api.CommittedOffset[]> {
    return this.#serve(request, (shard) => shard.fetchOffsets(request.groupId, request.partitions));
  }

  deleteOffsets(request: api.GroupRef & { partitions: readonly api.TopicPartition[] }): Promise<api.Outcome[]> {
    return this.#serve(request, (shard) => shard.deleteOffsets(request.groupId, request.partitions));
  }

  async list(): Promise<api.GroupSummary[]> {
    this.#joinedHost();
    const all = Array.from({ length: this.#partitionCount }, (_, partition) => partition);
    const led = (): number[] => all.filter((partition) => this.#stateOf(partition)?.leader === this.#context.nodeId);
    await Promise.allSettled(led().map((partition) => this.#gate(partition)));
    return led().flatMap((partition) => this.#shard(partition).list());
  }

  describe(request: api.GroupRef): Promise<api.GroupDescription> {
    return this.#serve(request, (shard) => shard.describe(request.groupId));
  }

  delete(request: api.GroupRef): Promise<void> {
    return this.#serve(request, (shard) => shard.delete(request.groupId));
  }

  async #serve<Answer>(
    { groupId }: api.GroupRef,
    call: (shard: Shard) => Promise<Answer>,
    signal?: AbortSignal,
  ): Promise<Answer> {
    checkGroupId(groupId);
    // Even when there is nothing to wait for, so that this request cannot overtake one that the gate has just let go.
    await this.#gate(this.#partitionOf(groupId));
    if (signal?.aborted) throw aborted();
    return call(this.#shard(this.#partitionOf(groupId)));
  }

  /** The setting is only a guess until the topic is known: another broker may create it with another count. */
  get #partitionCount(): number {
    const { image, settings } = this.#context;
    return image.topics.get(offsetsTopic.name)?.partitionCount ?? settings.offsetsTopicPartitions;
  }

  #partitionOf(groupId: string): number {
    return partitionOfGroup(groupId, this.#partitionCount);
  }

  /** Undefined if requests for the partition can be served, or refused, at once. */
  #gate(partition: number): Promise<void> | undefined {
    const waiting = this.#gates.get(partition);
    if (waiting !== undefined) return waiting;
    const tenure = this.#tenure(partition);
    if (tenure?.shard === undefined ? !this.#isImminent(partition) : tenure.journal.recentlyConfirmed) return undefined;
    const gate = this.#prepare(partition).finally(() => this.#gates.delete(partition));
    this.#gates.set(partition, gate);
    return gate;
  }

  /** Kafka's clients back off for up to a second after a refusal, and loading mostly takes milliseconds. */
  async #prepare(partition: number): Promise<void> {
    const { clock, settings } = this.#context;
    const deadlineMs = clock.nowMs() + settings.failureTimeoutMs / 4;
    const backoff = new Backoff({ firstMs: 1, maxMs: 20 });
    while (this.#isImminent(partition) && clock.nowMs() < deadlineMs) await sleep(clock, backoff.nextMs());
    // Members that reach a coordinator which is cut off must look for its successor before their sessions end there.
    const tenure = this.#tenure(partition);
    if (tenure?.shard !== undefined) await tenure.journal.stillLeading();
  }

  /** Whether this broker may be about to serve the partition. Another may have heard of the new topic first. */
  #isImminent(partition: number): boolean {
    const { nodeId } = this.#context;
    const tenure = this.#tenure(partition);
    const unloaded = tenure?.shard === undefined && tenure?.failure === undefined;
    return this.#host !== undefined && unloaded && (this.#stateOf(partition)?.leader ?? nodeId) === nodeId;
  }

  #shard(partition: number): Shard {
    const { nodeId } = this.#context;
    this.#joinedHost();
    const tenure = this.#tenure(partition);
    if (tenure?.shard !== undefined) return tenure.shard;
    if (tenure?.failure !== undefined) throw tenure.failure;
    const label = `${offsetsTopic.name}/${partition}`;
    if (this.#stateOf(partition)?.leader === nodeId) {
      throw new TidemarkError("COORDINATOR_LOADING", `Broker ${nodeId} is loading the groups in ${label}. Try again.`);
    }
    throw new TidemarkError(
      "NOT_COORDINATOR",
      `Broker ${nodeId} does not lead ${label}. Find the group's coordinator.`,
    );
  }

  /** Begins one if this broker has become the partition's leader. */
  #tenure(partition: number): Tenure | undefined {
    const current = this.#tenures.get(partition);
    if (current?.log.active) return current;
    const state = this.#stateOf(partition);
    const log = state && this.#host?.lead(state);
    if (log === undefined) this.#tenures.delete(partition);
    else this.#tenures.set(partition, new Tenure(log, this.#context));
    return this.#tenures.get(partition);
  }

  #stateOf(partition: number): PartitionState | undefined {
    const { image } = this.#context;
    const topic = image.topics.get(offsetsTopic.name);
    return topic && image.partition({ topicId: topic.id, partition });
  }

  async #createTopic(): Promise<void> {
    this.#creating ??= this.#joinedHost()
      .createOffsetsTopic(this.#partitionCount)
      .finally(() => {
        this.#creating = undefined;
      });
    try {
      await this.#creating;
    } catch (error) {
      if (!(error instanceof TidemarkError)) throw error;
      throw new TidemarkError(
        "COORDINATOR_NOT_AVAILABLE",
        `${offsetsTopic.name} cannot be created yet. ${error.reason}`,
      );
    }
  }

  #joinedHost(): GroupHost {
    if (this.#host !== undefined) return this.#host;
    throw new TidemarkError("COORDINATOR_NOT_AVAILABLE", `Broker ${this.#context.nodeId} is starting or stopping.`);
  }
}
