import { onTestFinished } from "vitest";
import type { Client, ConsumerRecord, ProducerOptions } from "../../../src/client/index.js";
import { Member, type Read, type Written } from "./client.js";

// Tidemark's own client, in the terms of the others.

export async function write(client: Client, topic: string, records: readonly Written[], options?: ProducerOptions) {
  const producer = client.producer(options);
  await producer.sendMany(
    topic,
    records.map((record) => ({ ...record, headers: record.headers.map(([key, value]) => ({ key, value })) })),
  );
  await producer.close();
}

function asRead({ partition, offset, timestamp, key, value, headers }: ConsumerRecord): Read {
  const text = (bytes: Buffer | null) => bytes?.toString() ?? null;
  const pairs = headers.map((header) => [header.key, text(header.value)] as const);
  return { partition, offset, timestamp, key: text(key), value: text(value), headers: pairs };
}

export async function readAll(client: Client, topic: string): Promise<Read[]> {
  const records: Read[] = [];
  for await (const record of client.consume(topic)) records.push(asRead(record));
  return records;
}

export function joinOverGrpc(client: Client, group: string, topic: string): Member {
  const numbers = (partitions: readonly { partition: number }[]) => partitions.map(({ partition }) => partition);
  const consumer = client.consume(topic, {
    group,
    follow: true,
    onAssigned: (partitions) => member.hear({ assigned: numbers(partitions) }),
    onRevoked: (partitions) => member.hear({ revoked: numbers(partitions) }),
  });
  const read = async () => {
    for await (const record of consumer) member.hear({ record: asRead(record) });
  };
  const member: Member = new Member(read(), () => consumer.stop());
  onTestFinished(() => member.stop());
  return member;
}
