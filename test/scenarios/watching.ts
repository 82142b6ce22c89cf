import type { PartitionRecord } from "../../src/metadata/records.js";
import { FrameReader, frameKinds, maxFrameBytes, prefixBytes } from "../../src/peer/frame.js";
import type { Notice } from "../../src/peer/method.js";
import { defined } from "../../src/platform/assert.js";
import type { Timer } from "../../src/platform/clock.js";
import { batchesIn } from "../../src/records/batch.js";
import { decodeBatch } from "../../src/records/decode.js";
import type { Inspection } from "../sim/checker/cluster-checker.js";
import type { Scenario } from "../sim/scenario.js";
import type { Flow } from "../sim/sim-network.js";
import { along, hostOf, type Route } from "../sim/traffic.js";

// Ways to see that a story really reached its dangerous moment. None lets simulated time pass.

export function bytesOf(cluster: Scenario, nodeId: number, path: string): Buffer {
  return Buffer.from(defined(cluster.node(nodeId).disk.files(path).get(path), path).cached);
}

/** The values in a replica's segments, committed or not. */
export function stored(cluster: Scenario, nodeId: number): string[] {
  return cluster
    .segments(nodeId)
    .flatMap((path) => [...batchesIn(bytesOf(cluster, nodeId, path))])
    .flatMap(({ bytes }) => decodeBatch(bytes))
    .map(({ value }) => String(value));
}

/** The lines of one broker's log that contain `text`. */
export function logged(cluster: Scenario, nodeId: number, text: string): string[] {
  return cluster.trace.lines.filter((line) => line.includes(` ${hostOf(nodeId)} `) && line.includes(text));
}

/** Fills with each state that a partition takes from now on. */
export function comingStates(cluster: Scenario): PartitionRecord[] {
  const states: PartitionRecord[] = [];
  cluster.changeListeners.add(({ after }) => states.push(after));
  return states;
}

/** The partition as one broker knows it. */
export function viewOf(cluster: Scenario, nodeId: number): PartitionRecord | undefined {
  return cluster.node(nodeId).inspect()?.image.partition(cluster.partition);
}

export function roleOf(cluster: Scenario, nodeId: number): string | undefined {
  return cluster.node(nodeId).inspect()?.partitions[0]?.role;
}

export function scrape(cluster: Scenario, nodeId: number): Promise<string> {
  return defined(cluster.node(nodeId).broker, "a running broker").metrics.registry.metrics();
}

/** The first series that begins with `name` and has `label`. */
export async function metric(cluster: Scenario, nodeId: number, name: string, label = ""): Promise<number | undefined> {
  const lines = (await scrape(cluster, nodeId)).split("\n");
  const line = lines.find((text) => text.startsWith(`tidemark_${name}`) && text.includes(label));
  return line === undefined ? undefined : Number(line.split(" ").at(-1));
}

/** Calls `listener` with each such request as it is written, before it can arrive. */
export function onSent<Request>(
  cluster: Scenario,
  route: Route,
  method: Notice<Request>,
  listener: (request: Request, flow: Flow) => void,
): Timer {
  const isOnRoute = along(route);
  return cluster.network.observe((flow, bytes) => {
    // A write holds one frame, except for the greeting, which is none.
    if (!isOnRoute(flow) || bytes.length < prefixBytes || bytes.equals(flow.link?.greeting ?? bytes)) return;
    if (flow.link?.dialer !== flow.from) return;
    const reader = new FrameReader();
    reader.push(bytes);
    const frame = reader.next(maxFrameBytes);
    const isRequest = frame?.kind === frameKinds.call || frame?.kind === frameKinds.notice;
    if (isRequest && frame.methodId === method.id) listener(method.request.decode(frame.header), flow);
  });
}

export function raftOf(cluster: Scenario, nodeId: number): Inspection["raft"] | undefined {
  return cluster.node(nodeId).inspect()?.raft;
}
