import { closeSync, fdatasyncSync, openSync, rmSync, writeSync } from "node:fs";
import { join } from "node:path";
import type { Client } from "../src/client/index.js";
import type { ProcessCluster } from "../test/support/process-cluster.js";
import { createTopic, partitions, readBack, recordBytes, recordValue } from "./workload.js";

const recordsPerSend = 128;
const loopChunkRecords = 1024;

const megabytesPerSecond = (records: number, seconds: number): number => (records * recordBytes) / 1e6 / seconds;

/** The machine's limit: the same bytes written to three files, with a flush after every MiB. In MB/s of payload. */
export function plainLoop(folder: string, records: number): number {
  const chunk = Buffer.concat(Array.from({ length: loopChunkRecords }, (_, n) => recordValue(n)));
  const paths = [1, 2, 3].map((copy) => join(folder, `plain-${copy}`));
  const files = paths.map((path) => openSync(path, "w"));
  const startedMs = performance.now();
  for (let written = 0; written < records; written += loopChunkRecords) {
    for (const file of files) {
      writeSync(file, chunk);
      fdatasyncSync(file);
    }
  }
  const seconds = (performance.now() - startedMs) / 1000;
  for (const file of files) closeSync(file);
  for (const path of paths) rmSync(path);
  return megabytesPerSecond(records, seconds);
}

export interface Throughput {
  readonly produce: number;
  readonly consume: number;
  /** Of all three brokers together, while producing. */
  readonly cpuSecondsPerGigabyte: number;
  /** The largest broker's, when producing ends. */
  readonly residentMegabytes: number;
}

export async function measureThroughput(
  { cluster, client }: { cluster: ProcessCluster; client: Client },
  { topic, records, durability }: { topic: string; records: number; durability: "fsync" | "replicated" },
): Promise<Throughput> {
  const ofEach = (name: string): Promise<number[]> =>
    Promise.all(cluster.ids.map(async (id) => (await cluster.metric(id, name)) ?? Number.NaN));
  const cpuSeconds = async (): Promise<number> => (await ofEach("process_cpu_seconds_total")).reduce((a, b) => a + b);
  await createTopic(client, topic, { partitions, durability });
  const producer = client.producer();
  const failures: unknown[] = [];

  const cpuBefore = await cpuSeconds();
  const startedMs = performance.now();
  for (let sent = 0; sent < records && failures.length === 0; sent += recordsPerSend) {
    const group = Array.from({ length: recordsPerSend }, (_, n) => ({ value: recordValue(sent + n) }));
    producer.sendMany(topic, group).catch((error: unknown) => failures.push(error));
    await producer.ready();
  }
  await producer.close();
  const seconds = (performance.now() - startedMs) / 1000;
  if (failures.length > 0) throw failures[0];
  const cpuSecondsPerGigabyte = ((await cpuSeconds()) - cpuBefore) / ((records * recordBytes) / 1e9);
  const residentMegabytes = Math.max(...(await ofEach("process_resident_memory_bytes"))) / 1e6;

  const consume = megabytesPerSecond(records, await readBack(client, topic, records));
  await client.admin.deleteTopic(topic);
  return { produce: megabytesPerSecond(records, seconds), consume, cpuSecondsPerGigabyte, residentMegabytes };
}
