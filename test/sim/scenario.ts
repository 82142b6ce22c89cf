import { onTestFailed } from "vitest";
import type { Producer } from "../../src/client/api.js";
import type { Client } from "../../src/client/client.js";
import type { CreateTopicOptions, ProducerOptions } from "../../src/client/options.js";
import type { Delivery } from "../../src/client/records.js";
import type { PartitionRecord } from "../../src/metadata/records.js";
import { defined } from "../../src/platform/assert.js";
import type { Acks, ProduceResult } from "../../src/platform/broker-api.js";
import { TidemarkError } from "../../src/platform/errors.js";
import { BatchBuilder } from "../../src/records/builder.js";
import type { Log } from "../../src/storage/log.js";
import { replicaIn } from "./checker/cluster-checker.js";
import { folderOf, isSegment } from "./checker/replica-files.js";
import { scanBatches } from "./checker/segments.js";
import { type ClusterOptions, SimCluster } from "./cluster.js";
import { simulatedEpochMs } from "./scheduler.js";
import type { Loss } from "./sim-file.js";
import type { Hold } from "./sim-network.js";
import { along, around, type Route } from "./traffic.js";
import { Vandal } from "./vandal.js";

export interface ScenarioOptions extends ClusterOptions {
  /** 3 by default. */
  readonly replicas?: number;
  /** Such as `{ "min.insync.replicas": 1 }`. */
  readonly topicSettings?: CreateTopicOptions["settings"];
}

export interface Cast {
  readonly cluster: Scenario;
  readonly leader: number;
  /** The first of `followers`, or the leader if there are none. */
  readonly follower: number;
  /** In the order of the partition's replicas. */
  readonly followers: readonly number[];
  /** The brokers that hold no replica. */
  readonly bystanders: readonly number[];
}

/** A settled cluster with one partition, "orders/0". Call it inside a test, which prints the trace if it fails. */
export async function partitionWith(options: ScenarioOptions = {}): Promise<Cast> {
  const { replicas = 3, topicSettings } = options;
  // Leadership stays where the story puts it.
  const settings = { preferredLeaderDelayMs: 3_600_000, ...options.settings };
  const cluster = new Scenario({ verbose: true, size: Math.max(3, replicas), ...options, settings });
  onTestFailed(() => console.log(cluster.trace.lines.join("\n")));
  cluster.startAll();
  await cluster.settle();
  await cluster.withClient((client) => client.admin.createTopic(cluster.topic, { replicas, settings: topicSettings }));
  await cluster.settle();
  const { leader, replicas: holders } = cluster.partition;
  const followers = holders.filter((nodeId) => nodeId !== leader);
  const bystanders = cluster.nodes.map(({ nodeId }) => nodeId).filter((nodeId) => !holders.includes(nodeId));
  return { cluster, leader, follower: followers[0] ?? leader, followers, bystanders };
}

/**
 * The verbs in which a story about one partition is told. Simulated time passes only while one of them is awaited,
 * and the checker fails that call as soon as the cluster breaks a promise.
 */
export class Scenario extends SimCluster {
  readonly topic = "orders";
  /** For damage beyond the verbs here. It does not ask whether the promise covers it. */
  readonly vandal = new Vandal(this);
  #client: Promise<Client> | undefined;
  #producer: Producer | undefined;

  /** The partition in the newest metadata that any node has seen. */
  get partition(): PartitionRecord {
    return defined(this.metadata.partition(this.metadata.topicNamed(this.topic)?.id, 0), `${this.topic}/0`);
  }

  /** Sorted, and without members that have since restarted uncleanly. */
  get isr(): number[] {
    return this.metadata.standing(this.partition.isr).sort();
  }

  /** The open log of a running broker. */
  log(nodeId: number): Log | undefined {
    return replicaIn(this.node(nodeId).inspect(), this.partition)?.log;
  }

  /** The paths of a replica's segments, oldest first. */
  segments(nodeId: number): string[] {
    const { disk } = this.node(nodeId);
    const folder = folderOf(disk, this.partition);
    return folder === undefined ? [] : [...disk.files(folder).keys()].filter(isSegment).sort();
  }

  sleep(delayMs: number): Promise<void> {
    return this.scheduler.sleep(delayMs);
  }

  /** Fails after a simulated minute. */
  until(condition: () => boolean): Promise<void> {
    return this.scheduler.until(condition);
  }

  /** Waits for a running broker, other than `not`, to know that it leads. */
  async leader({ not }: { not?: number } = {}): Promise<number> {
    await this.until(() => {
      const { leader, leaderEpoch } = this.partition;
      const replica = leader < 0 || leader === not ? undefined : replicaIn(this.node(leader).inspect(), this.partition);
      return replica?.role === "leader" && replica.leaderEpoch === leaderEpoch;
    });
    return this.partition.leader;
  }

  /** Does anything with the production client. */
  withClient<T>(action: (client: Client) => Promise<T>): Promise<T> {
    this.#client ??= this.openClient();
    return this.scheduler.run(this.#client.then(action));
  }

  /** Writes one batch through the production client; by default, always as the same idempotent producer. */
  produce(value: string, options?: ProducerOptions): Promise<Delivery> {
    return this.withClient((client) => {
      this.#producer ??= client.producer();
      return (options === undefined ? this.#producer : client.producer(options)).send(this.topic, { value });
    });
  }

  /**
   * Sends one batch straight to one broker, once. No time passes until something is awaited; the outcome, an error
   * included, is then the result of calling what this returns.
   */
  offer(
    nodeId: number,
    value: string,
    { acks = "all", timeoutMs = 30_000 }: { acks?: Acks; timeoutMs?: number } = {},
  ): () => Promise<ProduceResult | TidemarkError> {
    const builder = new BatchBuilder();
    builder.add({ key: null, value, timestampMs: simulatedEpochMs + Math.floor(this.scheduler.nowMs) });
    const request = { topic: this.topic, partition: 0, batch: builder.build(), acks, timeoutMs };
    const outcome = this.connect(nodeId)
      .produce(request)
      .catch((error: unknown) => {
        if (error instanceof TidemarkError) return error;
        throw error;
      });
    return () => this.scheduler.run(outcome);
  }

  /** The committed values from an offset to the end. */
  read(from: number | "earliest" = "earliest"): Promise<string[]> {
    return this.withClient(async (client) => {
      const values: string[] = [];
      for await (const { value } of client.consume(this.topic, { from })) values.push(String(value));
      return values;
    });
  }

  async elect(leader: number): Promise<void> {
    await this.withClient((client) => client.admin.electLeader(this.topic, 0, { leader }));
    await this.leader();
  }

  crash(...nodeIds: number[]): void {
    for (const node of this.#note("kills", nodeIds)) node.crash();
  }

  /** By default, all that was not flushed is lost. */
  losePower(nodeId: number, loss: Loss = "all"): void {
    for (const node of this.#note("cuts the power of", [nodeId])) this.vandal.losePower(node, loss);
  }

  /** Leaves the broker down, with an empty disk. */
  wipe(nodeId: number): void {
    for (const node of this.#note("wipes", [nodeId])) this.vandal.wipe(node);
  }

  /** Flips a bit in the records of the batch that holds `offset`. */
  corrupt(nodeId: number, offset: number): void {
    const node = this.node(nodeId);
    for (const path of this.segments(nodeId)) {
      let position = 0;
      for (const batch of scanBatches(defined(node.disk.files(path).get(path), path).cached).batches) {
        position += batch.sizeBytes;
        if (offset < batch.baseOffset || offset >= batch.endOffset) continue;
        this.#note(`corrupts offset ${offset} on`, [nodeId]);
        this.vandal.flipBit(node, path, position - 2);
        return;
      }
    }
    throw new Error(`Broker ${nodeId} has no batch at offset ${offset}.`);
  }

  pause(nodeId: number): void {
    for (const node of this.#note("pauses", [nodeId])) node.machine.process?.pause();
  }

  resume(nodeId: number): void {
    for (const node of this.#note("resumes", [nodeId])) node.machine.process?.resume();
  }

  /** Resolves once they have opened their disks, which is before they have registered. */
  async start(...nodeIds: number[]): Promise<void> {
    for (const nodeId of nodeIds) this.node(nodeId).start();
    await this.until(() => nodeIds.every((nodeId) => this.node(nodeId).broker !== undefined));
  }

  /** A clean stop. */
  async stop(nodeId: number): Promise<void> {
    for (const node of this.#note("stops", [nodeId])) await this.scheduler.run(node.stop());
  }

  async restart(nodeId: number): Promise<void> {
    await this.stop(nodeId);
    await this.start(nodeId);
  }

  async crashAndRestart(...nodeIds: number[]): Promise<void> {
    this.crash(...nodeIds);
    await this.start(...nodeIds);
  }

  /** Holds one direction of traffic between brokers, until it is released or `heal` is called. */
  hold(route: Route): Hold {
    this.trace.add("STORY", `holds ${JSON.stringify(route)}`);
    return this.network.hold(along(route));
  }

  /** Cuts these brokers from the others. Clients still reach all. */
  isolate(...nodeIds: number[]): Hold {
    this.#note("isolates", nodeIds);
    return this.network.hold(around(nodeIds));
  }

  /** Lets the next record batch on the route arrive, and holds the bulk traffic that follows it. */
  holdAfterNextBatch(route: Route): Hold {
    const isOnRoute = along({ ...route, lane: "bulk" });
    let held: Hold | undefined;
    const watch = this.network.observe((flow, bytes) => {
      if (!isOnRoute(flow) || scanBatches(bytes).batches.length === 0) return;
      watch.cancel();
      held = this.network.holdFromNow(isOnRoute);
    });
    return {
      release: () => {
        watch.cancel();
        held?.release();
      },
    };
  }

  /** Waits until something is written on the route. It has not yet arrived, so it can still be held. */
  async nextMessage(route: Route, matches: (bytes: Buffer) => boolean = () => true): Promise<void> {
    const isOnRoute = along(route);
    let written = false;
    const watch = this.network.observe((flow, bytes) => {
      written ||= isOnRoute(flow) && matches(bytes);
    });
    await this.until(() => written).finally(() => watch.cancel());
  }

  /** Resets the connections on the route, which loses some of what they carry and all that is held. */
  reset(route: Route): void {
    this.network.reset(along(route));
  }

  /** The answer to the next write is lost with its connection. */
  loseNextAnswer(): void {
    let left = 1;
    this.rpc.losesAnswer = (method) => method === "produce" && left-- > 0;
  }

  /** Releases every hold, resumes and starts every broker, and waits for the cluster to settle. */
  async heal(): Promise<void> {
    this.trace.add("STORY", "heals everything");
    this.network.heal();
    for (const node of this.nodes) node.machine.process?.resume();
    this.startAll();
    await this.settle();
    this.checker.checkAll();
  }

  #note(verb: string, nodeIds: readonly number[]): SimCluster["nodes"] {
    this.trace.add("STORY", `${verb} broker ${nodeIds.join(", ")}`);
    return nodeIds.map((nodeId) => this.node(nodeId));
  }
}
