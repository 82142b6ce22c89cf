import { partitionOfGroup } from "../../../src/groups/coordinator.js";
import type { PartitionRecord } from "../../../src/metadata/records.js";
import type { GroupApi, TopicPartition } from "../../../src/platform/group-api.js";
import { replicaIn } from "../checker/cluster-checker.js";
import type { SimCluster } from "../cluster.js";
import type { SimRandom } from "../sim-random.js";
import { tolerate } from "../workload.js";
import { readersGroup } from "./member.js";

export const offsetsTopic = "__consumer_offsets";
/** A group without members, whose offsets are set and deleted from outside. */
export const toolGroup = "tool";

export function partitionOf({ metadata, settings }: SimCluster, groupId: string): PartitionRecord | undefined {
  return metadata.partition(
    metadata.topicNamed(offsetsTopic)?.id,
    partitionOfGroup(groupId, settings.offsetsTopicPartitions),
  );
}

export function coordinatorsIn(cluster: SimCluster): number[] {
  const leaders = [readersGroup, toolGroup].map((groupId) => partitionOf(cluster, groupId)?.leader ?? -1);
  return leaders.filter((leader) => leader > 0);
}

/** Calls whichever broker believes that it coordinates, deposed or not, once. The cluster's checker judges the answers. */
export class GroupProbe {
  readonly #cluster: SimCluster;
  readonly #random: SimRandom;

  constructor(cluster: SimCluster) {
    this.#cluster = cluster;
    this.#random = cluster.world.random.fork("group probe");
  }

  /** Reads both groups' offsets from every claimant. */
  async read(): Promise<void> {
    const reads = [readersGroup, toolGroup].map((groupId) =>
      this.#visit(groupId, (groups) => groups.fetchOffsets({ groupId })),
    );
    await Promise.all(reads);
  }

  async edit(): Promise<void> {
    const { metadata } = this.#cluster;
    const random = this.#random;
    const groupId = toolGroup;
    const topics = [...metadata.topics.values()].filter(({ name }) => name !== offsetsTopic);
    const { name: topic, id: topicId, partitionCount } = random.pick(topics);
    const target = { topic, topicId, partition: random.below(partitionCount) };
    const offsets = [{ ...target, offset: random.below(1000), leaderEpoch: -1, metadata: "" }];
    const roll = random.fraction();
    await this.#visit(groupId, (groups) => {
      if (roll < 0.08) return groups.delete({ groupId });
      // By name, so not for a topic whose name may have passed to another by the time that the request is served.
      if (roll < 0.16 && topic !== "scratch") return groups.deleteOffsets({ groupId, partitions: [target] });
      return groups.commitOffsets({ groupId, memberId: "", generation: -1, offsets });
    });
  }

  /** Speaks as a member that has lost its standing, as a delayed request of its own would. */
  async haunt(): Promise<void> {
    const { groupChecker } = this.#cluster;
    const stale = [...groupChecker.lastCommits.values()].filter((commit) => groupChecker.isStale(commit));
    if (stale.length === 0) return;
    const commit = this.#random.pick(stale.slice(-4));
    const { offsets: _, ...member } = commit;
    await Promise.all([
      this.#visit(readersGroup, (groups) => groups.commitOffsets(commit)),
      this.#visit(readersGroup, (groups) => groups.sync({ ...member, assignments: [] })),
    ]);
  }

  /**
   * Commits at a partition's new leader and then reads from every claimant. A deposed coordinator with a write of its
   * own under way answers no read anyhow, so it takes the partitions that see no other writes to tempt one.
   */
  async questionPredecessor({ partition, leader }: PartitionRecord, target: TopicPartition): Promise<void> {
    let groupId = "quiet";
    while (partitionOfGroup(groupId, this.#cluster.settings.offsetsTopicPartitions) !== partition) groupId += "+";
    const offsets = [{ ...target, offset: this.#random.below(1000), leaderEpoch: -1, metadata: "" }];
    await this.#visit(
      groupId,
      (groups) => groups.commitOffsets({ groupId, memberId: "", generation: -1, offsets }),
      leader,
    );
    await this.#visit(groupId, (groups) => groups.fetchOffsets({ groupId }));
  }

  async #visit(groupId: string, call: (groups: GroupApi) => Promise<unknown>, only?: number): Promise<void> {
    const cluster = this.#cluster;
    const record = partitionOf(cluster, groupId);
    const claimants = cluster.nodes.filter((node) => record && replicaIn(node.inspect(), record)?.role === "leader");
    const visits = (only === undefined ? claimants : [cluster.node(only)]).map(async ({ nodeId }) => {
      const broker = cluster.connect(nodeId);
      const patience = cluster.scheduler.after(3 * cluster.settings.failureTimeoutMs, () => broker.close());
      const refusals = ["GROUP_NOT_FOUND", "UNKNOWN_MEMBER", "STALE_GENERATION", "MEMBER_FENCED"] as const;
      await call(broker.groups).catch((error: unknown) =>
        tolerate(`Probing ${groupId}`, error, "REBALANCE_IN_PROGRESS", "LOG_DAMAGED", ...refusals),
      );
      patience.cancel();
      broker.close();
    });
    await Promise.all(visits);
  }
}
