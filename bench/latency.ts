import { setTimeout as delay } from "node:timers/promises";
import type { Client } from "../src/client/index.js";
import { createTopic, partitions, readBack, recordValue } from "./workload.js";

/** Milliseconds from send to acknowledgement, with one record under way at a time. */
export async function measureLoneLatency(client: Client, topic: string, records: number): Promise<number[]> {
  await createTopic(client, topic, { partitions: 1 });
  const producer = client.producer();
  const latencies: number[] = [];
  for (let n = 0; n < records; n++) {
    const sentMs = performance.now();
    await producer.send(topic, { value: recordValue(n) });
    latencies.push(performance.now() - sentMs);
  }
  await producer.close();
  await readBack(client, topic, records);
  await client.admin.deleteTopic(topic);
  return latencies;
}

/** Milliseconds to the acknowledgement from when each record was due, so that a stall counts for all that it delays. */
export async function measurePacedLatency(
  client: Client,
  topic: string,
  { perSecond, seconds }: { perSecond: number; seconds: number },
): Promise<number[]> {
  await createTopic(client, topic, { partitions });
  const producer = client.producer();
  const records = perSecond * seconds;
  const sends: Promise<number>[] = [];
  const startedMs = performance.now();
  while (sends.length < records) {
    const dueMs = startedMs + (sends.length * 1000) / perSecond;
    if (dueMs > performance.now()) await delay(1);
    else sends.push(producer.send(topic, { value: recordValue(sends.length) }).then(() => performance.now() - dueMs));
  }
  const latencies = await Promise.all(sends);
  await producer.close();
  await readBack(client, topic, records);
  await client.admin.deleteTopic(topic);
  return latencies;
}

/** Milliseconds from the start of a new group's only consumer to its first record. */
export async function measureGroupStart(client: Client, name: string): Promise<number> {
  await createTopic(client, name, { partitions: 1 });
  const producer = client.producer();
  await producer.send(name, { value: recordValue(0) });
  await producer.close();
  const startedMs = performance.now();
  let firstMs: number | undefined;
  for await (const _ of client.consume(name, { group: name })) firstMs ??= performance.now() - startedMs;
  if (firstMs === undefined) throw new Error(`The group ${name} got no record`);
  await client.admin.deleteTopic(name);
  return firstMs;
}
