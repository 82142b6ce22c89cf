import type { Client } from "../../../src/client/client.js";
import type { ConsumerRecord } from "../../../src/client/records.js";
import type { TopicPartition } from "../../../src/platform/group-api.js";
import type { SimCluster } from "../cluster.js";
import type { Plan } from "../plan.js";
import type { SimRandom } from "../sim-random.js";
import { tolerate } from "../workload.js";
import { awaitSettledGroup, checkDelivery, labelOf } from "./ending.js";
import { readersGroup, SimMember } from "./member.js";
import type { GroupPlan } from "./plan.js";
import { GroupProbe, offsetsTopic, partitionOf, toolGroup } from "./probe.js";

/** A group whose members come, go, crash and stall, with a tool and an operator at work beside it. */
export class GroupWorkload {
  readonly #cluster: SimCluster;
  readonly #plan: GroupPlan;
  readonly #partitions: readonly TopicPartition[];
  readonly #random: SimRandom;
  readonly #probe: GroupProbe;
  readonly #members: readonly SimMember[];
  /** The offsets that some member's loop has finished with, by partition. */
  readonly #handled = new Map<string, Set<number>>();
  readonly #tasks = new Set<Promise<void>>();
  #operator: Client | undefined;
  #tuned = false;
  #running = false;

  constructor(cluster: SimCluster, { topics }: Plan, plan: GroupPlan) {
    this.#cluster = cluster;
    this.#plan = plan;
    const lasting = topics.filter(({ churns }) => !churns);
    this.#partitions = lasting.flatMap(({ name: topic, partitions: length }) =>
      Array.from({ length }, (_, partition) => ({ topic, partition })),
    );
    this.#random = cluster.world.random.fork("groups");
    this.#probe = new GroupProbe(cluster);
    const shared = { topics: lasting.map(({ name }) => name), handle: this.#handle.bind(this) };
    this.#members = plan.members.map(
      (each, index) => new SimMember(cluster, { ...shared, name: `m${index}`, plan: each }),
    );
  }

  start(): void {
    const timeoutMs = this.#timeoutMs;
    this.#running = true;
    for (const member of this.#members) this.#later(timeoutMs * this.#random.scale(0.001, 2), () => member.start());
    this.#repeat(this.#plan.upsetIntervalMs, async () => this.#upset(this.#random.pick(this.#members)));
    this.#repeat(0.5 * timeoutMs, () => this.#probe.edit());
    this.#repeat(0.5 * timeoutMs, () => this.#probe.read());
    this.#repeat(timeoutMs, () => this.#probe.haunt());
    this.#repeat(3 * timeoutMs, () => this.#administer());
    // What a new coordinator and its predecessor say in their first moments side by side needs a quick witness.
    this.#cluster.changeListeners.add(({ before, after }) => {
      const isOffsets = after.topicId === this.#cluster.metadata.topicNamed(offsetsTopic)?.id;
      if (!isOffsets || after.leader < 0 || before?.leaderEpoch === after.leaderEpoch) return;
      if ([readersGroup, toolGroup].some((id) => partitionOf(this.#cluster, id) === after)) {
        for (const timeouts of [0.005, 0.02, 0.08]) this.#later(timeoutMs * timeouts, () => this.burst());
      } else if (before !== undefined && before.leader !== after.leader && this.#random.chance(0.5)) {
        const target = this.#random.pick(this.#partitions);
        this.#later(timeoutMs * 0.02, () => this.#track(this.#probe.questionPredecessor(after, target)));
      }
    });
  }

  /** Starts a commit and some reads, and perhaps a rebalance, so that a fault finds them under way. */
  burst(): void {
    if (!this.#running) return;
    this.#track(this.#probe.edit().then(() => this.#probe.read()));
    this.#track(this.#probe.read());
    if (this.#random.chance(0.1)) this.#random.pick(this.#members).leave();
  }

  /** Ends the upsets, and resolves when the probe's calls have their outcomes. */
  async stop(): Promise<void> {
    this.#running = false;
    for (const member of this.#members) member.start();
    await Promise.all(this.#tasks);
  }

  /** Requires the group to catch up and to stay as it is. The writes must have ended. */
  async settle(limitMs: number): Promise<void> {
    const quietMs = Math.max(...this.#plan.members.map(({ sessionTimeoutMs }) => sessionTimeoutMs)) + this.#timeoutMs;
    const scene = { cluster: this.#cluster, members: this.#members, partitions: this.#partitions };
    await awaitSettledGroup(scene, { limitMs, quietMs });
  }

  /** Reads the offsets a last time, and requires every record to have been handled. */
  async verify(): Promise<void> {
    await this.#probe.read();
    for (const target of this.#partitions) {
      const { metadata, checker } = this.#cluster;
      const ledger = checker.ledger({
        topicId: metadata.topicNamed(target.topic)?.id ?? "",
        partition: target.partition,
      });
      const handled = this.#handled.get(labelOf(target)) ?? new Set<number>();
      await checkDelivery(await this.#client(), target, { handled, compacted: ledger?.keys !== undefined });
    }
  }

  get #timeoutMs(): number {
    return this.#cluster.settings.failureTimeoutMs;
  }

  #handle(record: ConsumerRecord): void {
    const label = labelOf(record);
    this.#handled.set(label, (this.#handled.get(label) ?? new Set<number>()).add(record.offset));
  }

  #upset(member: SimMember): void {
    const upset = this.#random.pick(["crash", "pause", "leave"] as const);
    this.#cluster.trace.add("FAULT", `${upset} of member ${member.name}`);
    member[upset]();
    this.#later(this.#timeoutMs * this.#random.scale(0.05, 6), () => member.start());
  }

  async #administer(): Promise<void> {
    const record = partitionOf(this.#cluster, this.#random.pick([readersGroup, toolGroup]));
    if (record === undefined) return;
    try {
      const { admin } = await this.#client();
      if (this.#plan.compacts && !this.#tuned) {
        await admin.alterTopic(offsetsTopic, { set: { "segment.bytes": "1500", "min.cleanable.dirty.ratio": "0" } });
        this.#tuned = true;
      } else await admin.electLeader(offsetsTopic, record.partition, { leader: this.#random.pick(record.replicas) });
    } catch (error) {
      tolerate(`Administering ${offsetsTopic}`, error, "ELECTION_REFUSED");
    }
  }

  async #client(): Promise<Client> {
    const timeoutMs = this.#timeoutMs;
    this.#operator ??= await this.#cluster.openClient({
      requestTimeoutMs: 2 * timeoutMs,
      retryTimeoutMs: 4 * timeoutMs,
    });
    return this.#operator;
  }

  #later(delayMs: number, action: () => void): void {
    this.#cluster.scheduler.after(delayMs, () => {
      if (this.#running) action();
    });
  }

  #repeat(meanMs: number, action: () => Promise<void>): void {
    this.#later(meanMs * this.#random.between(0, 2), () => {
      this.#track(action());
      this.#repeat(meanMs, action);
    });
  }

  #track(task: Promise<void>): void {
    this.#tasks.add(task);
    task.then(() => this.#tasks.delete(task), this.#cluster.scheduler.fail);
  }
}
