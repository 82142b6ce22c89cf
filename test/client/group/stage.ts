import { afterAll, beforeAll, onTestFinished, vi } from "vitest";
import { keyOf } from "../../../src/client/group/partitions.js";
import {
  type Client,
  type ConsumerRecord,
  connect,
  type GroupConsumeOptions,
  type GroupConsumer,
  type TopicPartition,
} from "../../../src/client/index.js";
import { type Cluster, type ClusterOptions, startCluster } from "../../../src/server/testing.js";

export function until(condition: () => unknown): Promise<unknown> {
  return vi.waitUntil(condition, { timeout: 60_000, interval: 10 });
}

export type Body = (record: ConsumerRecord, consumer: GroupConsumer) => unknown;

/** A following member whose loop runs in the background, and what it has seen. */
export class Reader {
  readonly consumer: GroupConsumer;
  readonly values: string[] = [];
  /** Such as "assigned 0 1". */
  readonly events: string[] = [];
  /** What the loop threw, or undefined. */
  readonly ended: Promise<unknown>;

  constructor(client: Client, name: string, options: Partial<GroupConsumeOptions>, body?: Body) {
    const log = (event: string) => (partitions: readonly TopicPartition[]) =>
      this.events.push(`${event} ${partitions.map(({ partition }) => partition).join(" ")}`);
    const hooks = { onAssigned: log("assigned"), onRevoked: log("revoked"), onLost: log("lost") };
    this.consumer = client.consume(name, { group: name, follow: true, ...hooks, ...options });
    this.ended = this.#read(body).catch((error: unknown) => error);
  }

  get partitions(): string[] {
    return this.consumer.assignment().map(keyOf);
  }

  async #read(body: Body | undefined): Promise<void> {
    for await (const record of this.consumer) {
      this.values.push(String(record.value));
      await body?.(record, this.consumer);
    }
  }
}

/** Real brokers for one test file. Each test has a topic and a group of one name. */
export function groupStage(options: ClusterOptions) {
  let cluster: Cluster;
  let client: Client;
  let topics = 0;
  beforeAll(async () => {
    cluster = await startCluster(options);
    client = await connect({ bootstrap: cluster.bootstrap });
  });
  afterAll(async () => {
    await client?.close();
    await cluster?.stop();
  });

  /** Each partition gets `each` records, valued "PARTITION:OFFSET". */
  async function topic({ partitions = 1, each = 0, settings = {} } = {}) {
    const name = `t${++topics}`;
    await client.admin.createTopic(name, { partitions, settings });
    const producer = client.producer();
    const written: string[] = [];
    const ends: number[] = [];
    const write = async (count: number, to = Array.from({ length: partitions }, (_, index) => index)) => {
      const records = to.flatMap((partition) =>
        Array.from({ length: count }, () => {
          ends[partition] = (ends[partition] ?? 0) + 1;
          return { partition, value: `${partition}:${ends[partition] - 1}` };
        }),
      );
      await producer.sendMany(name, records);
      written.push(...records.map(({ value }) => value));
    };
    await write(each);
    return {
      name,
      written,
      write,
      consume: (more: Partial<GroupConsumeOptions> = {}) => client.consume(name, { group: name, ...more }),
      reader: (more: Partial<GroupConsumeOptions> = {}, body?: Body) => {
        const reader = new Reader(client, name, more, body);
        onTestFinished(() => reader.consumer.close().catch(() => {}));
        return reader;
      },
      describe: () => client.admin.describeGroup(name),
      committed: async () => (await client.admin.describeGroup(name)).partitions.map((each) => each.committedOffset),
    };
  }
  return { cluster: () => cluster, client: () => client, topic };
}

export async function valuesIn(records: AsyncIterable<ConsumerRecord>): Promise<string[]> {
  const values: string[] = [];
  for await (const { value } of records) values.push(String(value));
  return values;
}

export function sharing(readers: readonly Reader[], sizes: readonly number[]): Promise<unknown> {
  return until(() => String(readers.map((reader) => reader.partitions.length).sort()) === String(sizes));
}
