import { randomBytes } from "node:crypto";
import type { Client } from "../src/client/index.js";
import { waitUntil } from "../test/support/process-cluster.js";

export const recordBytes = 1024;
export const partitions = 6;

const noise = randomBytes(1024 * 1024);

/** Incompressible, and different from its neighbours. */
export function recordValue(sequence: number): Buffer {
  const at = (sequence * 61) % (noise.length - recordBytes);
  return noise.subarray(at, at + recordBytes);
}

/** Three replicas, of which two must be in sync. Resolves once all three are. */
export async function createTopic(
  client: Client,
  name: string,
  options: { partitions: number; durability?: "fsync" | "replicated" },
): Promise<void> {
  const settings = { durability: options.durability ?? "fsync" };
  await client.admin.createTopic(name, { partitions: options.partitions, replicas: 3, settings });
  await waitUntilInSync(client, name);
}

export async function waitUntilInSync(client: Client, topic: string): Promise<void> {
  await waitUntil(`${topic} is in sync`, async () => {
    const description = await client.admin.describeTopic(topic);
    return description.partitions.every(({ isr, highWaterMark }) => isr.length === 3 && highWaterMark !== null);
  });
}

/** A figure counts only if what was acknowledged is there. Resolves to the seconds that reading took. */
export async function readBack(client: Client, topic: string, expectedRecords: number): Promise<number> {
  const startedMs = performance.now();
  let records = 0;
  for await (const batch of client.consume(topic).batches()) records += batch.length;
  if (records !== expectedRecords) throw new Error(`${topic} holds ${records} records, not ${expectedRecords}`);
  return (performance.now() - startedMs) / 1000;
}

export function quantile(values: readonly number[], fraction: number): number {
  const sorted = Float64Array.from(values).sort();
  return sorted[Math.min(sorted.length - 1, Math.floor(fraction * sorted.length))] ?? Number.NaN;
}
