import { expect } from "vitest";
import type { BrokerConnection } from "../../src/client/transport.js";
import { defined } from "../../src/platform/assert.js";
import type { FetchResult, ProduceResult } from "../../src/platform/broker-api.js";
import type { Disk } from "../../src/platform/disk.js";
import { TidemarkError } from "../../src/platform/errors.js";
import { BatchBuilder } from "../../src/records/builder.js";
import { changeIsr } from "../../src/replication/control-protocol.js";
import { isSegment } from "../sim/checker/replica-files.js";
import { type Cast, partitionWith, type Scenario, type ScenarioOptions } from "../sim/scenario.js";
import { simulatedEpochMs } from "../sim/scheduler.js";
import type { DiskOperation, OperationFilter } from "../sim/sim-disk.js";
import type { Hold } from "../sim/sim-network.js";
import { onSent } from "./watching.js";

// Ways to bring a cluster to a dangerous moment, beyond the verbs of `Scenario`.

export const orders = { topic: "orders", partition: 0 } as const;

export interface Trio extends Cast {
  /** The second follower. */
  readonly other: number;
  readonly controller: number;
}

/** Three brokers, each with a replica. */
export async function trio(options: ScenarioOptions = {}): Promise<Trio> {
  return named(await partitionWith(options));
}

/** A cluster of one. */
export async function loneBroker(options: ScenarioOptions = {}): Promise<Scenario> {
  return (await partitionWith({ size: 1, replicas: 1, ...options })).cluster;
}

/** Five brokers by default, with the controller on one that holds no replica, so that each can be harmed alone. */
export async function controllerApart(options: ScenarioOptions = {}): Promise<Trio> {
  const { cluster } = await partitionWith({ size: 5, ...options, replicas: 1, topicSettings: {} });
  // The first topic goes to broker 1, which placement then avoids, and which campaigns first when a controller dies.
  if (cluster.controller !== 1) {
    cluster.crash(controllerOf(cluster));
    await cluster.until(() => cluster.controller !== undefined);
    await cluster.heal();
  }
  await cluster.withClient(async ({ admin }) => {
    await admin.deleteTopic(cluster.topic);
    await admin.createTopic("placeholder", { replicas: 1 });
    await admin.createTopic(cluster.topic, { replicas: options.replicas, settings: options.topicSettings });
    await admin.deleteTopic("placeholder");
  });
  await cluster.settle();
  const { leader, replicas } = cluster.partition;
  const followers = replicas.filter((nodeId) => nodeId !== leader);
  const bystanders = cluster.nodes.map(({ nodeId }) => nodeId).filter((nodeId) => !replicas.includes(nodeId));
  expect(bystanders).toContain(cluster.controller);
  return named({ cluster, leader, follower: followers[0] ?? leader, followers, bystanders });
}

function named(cast: Cast): Trio {
  return { ...cast, other: cast.followers[1] ?? cast.follower, controller: controllerOf(cast.cluster) };
}

export function controllerOf(cluster: Scenario): number {
  return defined(cluster.controller, "a controller");
}

/** One call to one broker, with no retry. */
export function ask<Result>(
  cluster: Scenario,
  nodeId: number,
  call: (broker: BrokerConnection) => Promise<Result>,
): Promise<Result> {
  return cluster.scheduler.run(call(cluster.connect(nodeId)));
}

/** Like `Scenario.elect`, but straight to the controller, for when other brokers cannot hear it. */
export async function appoint(cluster: Scenario, leader: number): Promise<void> {
  const request = { ...orders, leader, unclean: false, dryRun: false };
  await ask(cluster, controllerOf(cluster), (broker) => broker.electLeader(request));
  await cluster.leader();
}

export async function fetchAt(cluster: Scenario, nodeId: number, offset: number): Promise<FetchResult> {
  const maxBytes = 1024 * 1024;
  const request = { partitions: [{ ...orders, offset, maxBytes }], minBytes: 0, maxBytes, maxWaitMs: 0 };
  return defined((await ask(cluster, nodeId, (broker) => broker.fetch(request)))[0], "a result");
}

export async function endOffsetAt(cluster: Scenario, nodeId: number): Promise<number> {
  return (await ask(cluster, nodeId, (broker) => broker.findOffset({ ...orders, at: "latest" }))).offset;
}

/** Commits a batch for each value, and waits until every replica knows it. */
export async function commit(cluster: Scenario, ...values: string[]): Promise<void> {
  for (const value of values) await cluster.produce(value);
  await cluster.settle();
}

/** Puts a record on the leader's disk without waiting for any follower. */
export async function writeOnLeader(cluster: Scenario, value: string): Promise<void> {
  const outcome = await cluster.offer(await cluster.leader(), value, { acks: 1 })();
  if (outcome instanceof TidemarkError) throw outcome;
}

/** With a sequence, the batch is that one of an idempotent producer, and the same bytes each time. */
export function batchOf(value: string, baseSequence?: number): Buffer {
  const builder = new BatchBuilder();
  builder.add({ key: null, value, timestampMs: simulatedEpochMs });
  return builder.build(baseSequence === undefined ? undefined : { producerId: 7, producerEpoch: 0, baseSequence });
}

export function send(cluster: Scenario, nodeId: number, batch: Buffer, timeoutMs = 30_000): Promise<ProduceResult> {
  return ask(cluster, nodeId, (broker) => broker.produce({ ...orders, batch, acks: "all", timeoutMs }));
}

/** Keeps four writes in flight from one idempotent producer. `finish` resolves to the values acknowledged, in order. */
export function stream(cluster: Scenario): { readonly acknowledged: string[]; finish(): Promise<string[]> } {
  const acknowledged: string[] = [];
  let sent = 0;
  let running = true;
  const done = cluster.openClient().then((client) => {
    const producer = client.producer();
    const writer = async (lane: number): Promise<void> => {
      await new Promise<void>((resolve) => cluster.scheduler.after(lane, resolve));
      while (running) {
        const value = `record ${sent++}`;
        acknowledged[(await producer.send(cluster.topic, { value })).offset] = value;
      }
    };
    return Promise.all([0, 1, 2, 3].map(writer));
  });
  const finish = async (): Promise<string[]> => {
    running = false;
    await cluster.scheduler.run(done);
    return acknowledged;
  };
  return { acknowledged, finish };
}

/** Keeps the metadata from a broker. It is still heard, and its own requests are still answered. */
export function deafen(cluster: Scenario, nodeId: number): Hold {
  const controller = controllerOf(cluster);
  return cluster.hold({ from: controller, to: nodeId, dialer: controller, lane: "control" });
}

/** Takes a follower out of the ISR by a clean restart, and keeps it from fetching until the hold is released. */
export async function sideline(cluster: Scenario, nodeId: number): Promise<Hold> {
  const hold = cluster.hold({ dialer: nodeId, lane: "bulk" });
  await cluster.restart(nodeId);
  await cluster.scheduler.run(defined(cluster.node(nodeId).broker, "a running broker").whenReady());
  await cluster.sleep(50);
  return hold;
}

/** Waits for the leader's next ISR proposal, and holds it on its way to the controller. */
export async function holdNextProposal(cluster: Scenario, leader: number): Promise<Hold> {
  const route = { from: leader, to: controllerOf(cluster), dialer: leader };
  let hold: Hold | undefined;
  const watch = onSent(cluster, route, changeIsr, () => {
    hold ??= cluster.hold({ ...route, lane: "control" });
  });
  await cluster.until(() => hold !== undefined);
  watch.cancel();
  return defined(hold, "a hold");
}

/** Acts between the event that makes `condition` true and the next one, before any broker can react to it. */
export async function atTheMoment(cluster: Scenario, condition: () => boolean, act: () => void): Promise<void> {
  let acted = false;
  const watch = cluster.scheduler.observe(() => {
    if (!condition()) return;
    watch.cancel();
    acted = true;
    act();
  });
  await cluster.until(() => acted);
}

export function onSegments(kind: DiskOperation["kind"]): OperationFilter {
  return (operation) => operation.kind === kind && isSegment(operation.path);
}

/** Writes to the disk of a broker that is down, as another program would. */
export async function overwrite(
  cluster: Scenario,
  nodeId: number,
  { path, position, bytes, flush = true }: { path: string; position: number; bytes: Buffer; flush?: boolean },
): Promise<void> {
  const { machine } = cluster.node(nodeId);
  const write = async (disk: Disk): Promise<void> => {
    await disk.makeDirectory(path.slice(0, path.lastIndexOf("/")));
    const file = await disk.open(path, { create: true });
    await file.write([bytes], position);
    if (flush) await file.sync();
    await file.close();
  };
  await cluster.scheduler.run(write(machine.boot().disk));
  machine.crash();
}
