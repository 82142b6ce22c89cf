import { partitionOfGroup } from "../../src/groups/coordinator.js";
import type { PartitionRecord } from "../../src/metadata/records.js";
import { defined } from "../../src/platform/assert.js";
import { TidemarkError } from "../../src/platform/errors.js";
import type { GroupApi, Joined, JoinRequest, MemberRef } from "../../src/platform/group-api.js";
import { encodeSubscription } from "../../src/records/consumer-protocol.js";
import { partitionWith, type Scenario, type ScenarioOptions } from "../sim/scenario.js";

export const groupId = "billing";
export const sessionTimeoutMs = 10_000;

/** The verbs in which a story about one group is told. Its members call brokers directly, and never retry. */
export class GroupStage {
  readonly cluster: Scenario;

  constructor(cluster: Scenario) {
    this.cluster = cluster;
  }

  /** The partition of the offsets topic that holds the group, in the newest metadata. */
  get partition(): PartitionRecord {
    const { metadata } = this.cluster;
    const topicId = metadata.topicNamed("__consumer_offsets")?.id;
    return defined(
      metadata.partition(topicId, partitionOfGroup(groupId, metadata.topics.get(topicId ?? "")?.partitionCount ?? 1)),
      "the group's partition",
    );
  }

  get coordinator(): number {
    return this.partition.leader;
  }

  get followers(): number[] {
    return this.partition.replicas.filter((nodeId) => nodeId !== this.coordinator);
  }

  at(nodeId = this.coordinator): GroupApi {
    return defined(this.cluster.node(nodeId).broker, `broker ${nodeId}`).groups;
  }

  /** Lets time pass until the call has ended. */
  run<T>(call: Promise<T>): Promise<T> {
    return this.cluster.scheduler.run(call);
  }

  /** Starts a call. Its result, or its error's code, is what the returned function gives. */
  begin<T>(call: Promise<T>): () => Promise<T | string> {
    const outcome = call.catch((error: unknown) => {
      if (error instanceof TidemarkError) return error.code;
      throw error;
    });
    return () => this.run(outcome);
  }

  outcome<T>(call: Promise<T>): Promise<T | string> {
    return this.begin(call)();
  }

  /** Waits for a coordinator other than `not` to serve. */
  async successor({ not }: { not?: number } = {}): Promise<number> {
    for (;;) {
      await this.cluster.until(() => this.coordinator >= 0 && this.coordinator !== not);
      const broker = this.cluster.node(this.coordinator).broker;
      if (broker && typeof (await this.outcome(broker.groups.fetchOffsets({ groupId }))) !== "string") break;
      await this.cluster.sleep(20);
    }
    return this.coordinator;
  }

  join(request: Partial<JoinRequest> = {}, nodeId?: number, signal?: AbortSignal): Promise<Joined> {
    const protocols = [{ name: "range", metadata: encodeSubscription({ topics: [this.cluster.topic] }) }];
    const member = { groupId, memberId: "", clientId: "story", clientHost: "client", requireMemberId: false };
    const terms = { sessionTimeoutMs, rebalanceTimeoutMs: 30_000, protocolType: "consumer", protocols };
    return this.at(nodeId).join({ ...member, ...terms, ...request }, signal) as Promise<Joined>;
  }

  /** `shares` are by member id. Resolves to this member's. */
  async sync(member: Joined, shares: Record<string, string> = {}, nodeId?: number): Promise<string> {
    const assignments = Object.entries(shares).map(([memberId, share]) => ({
      memberId,
      assignment: Buffer.from(share),
    }));
    return String((await this.at(nodeId).sync({ ...refOf(member), assignments })).assignment);
  }

  async heartbeat(member: Joined, nodeId?: number): Promise<string> {
    return (await this.outcome(this.at(nodeId).heartbeat(refOf(member)))) ?? "ok";
  }

  /** Without a member, from outside the group. */
  async commit(offset: number, member?: Joined, nodeId?: number): Promise<string> {
    const offsets = [{ topic: this.cluster.topic, partition: 0, offset, leaderEpoch: -1, metadata: "" }];
    const from = member === undefined ? { groupId, memberId: "", generation: -1 } : refOf(member);
    const [refusal] = await this.at(nodeId).commitOffsets({ ...from, offsets });
    return refusal?.code ?? "ok";
  }

  /** The committed offset, undefined if there is none, or an error's code. */
  offset(nodeId?: number): Promise<number | string | undefined> {
    const offsets = this.at(nodeId).fetchOffsets({ groupId });
    return this.outcome(offsets.then(([first]) => first?.offset));
  }

  /** A stable group of one, which was assigned "all". */
  async lone(request: Partial<JoinRequest> = {}): Promise<Joined> {
    const member = await this.run(this.join(request));
    await this.run(this.sync(member, { [member.memberId]: "all" }));
    return member;
  }

  /** A stable group of two, which were assigned "left" and "right". The first leads. */
  async pair(): Promise<[Joined, Joined]> {
    const { memberId } = await this.lone();
    const [b, a] = await this.run(Promise.all([this.join(), this.join({ memberId })]));
    await this.run(Promise.all([this.sync(b), this.sync(a, { [a.memberId]: "left", [b.memberId]: "right" })]));
    return [a, b];
  }

  /** The values of a broker's series of one metric, by their labels. */
  async series(name: string, nodeId = this.coordinator): Promise<Record<string, number>> {
    const metric = this.cluster.node(nodeId).broker?.metrics.registry.getSingleMetric(`tidemark_${name}`);
    const { values } = await defined(metric, name).get();
    return Object.fromEntries(values.map(({ labels, value }) => [Object.values(labels).join(" "), value]));
  }
}

export function refOf({ memberId, generation }: Joined): MemberRef {
  return { groupId, memberId, generation };
}

/** A settled cluster with "orders/0" and the offsets topic. */
export async function groupWith(options: ScenarioOptions = {}): Promise<{ cluster: Scenario; group: GroupStage }> {
  const { cluster } = await partitionWith(options);
  const group = new GroupStage(cluster);
  await group.run(group.at(1).findCoordinator({ groupId }));
  await cluster.settle();
  return { cluster, group };
}
