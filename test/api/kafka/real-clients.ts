import { type Consumer, Kafka, logLevel, Partitioners } from "kafkajs";
import { onTestFinished } from "vitest";
import { type Client, connect } from "../../../src/client/index.js";
import { defined } from "../../../src/platform/assert.js";
import { type Cluster, type ClusterOptions, startCluster } from "../../../src/server/testing.js";
import { waitUntil } from "../../support/process-cluster.js";

/** Three brokers and a gRPC client, which end with the test. */
export async function threeBrokers(options: ClusterOptions = {}): Promise<{ cluster: Cluster; client: Client }> {
  // One process runs all the brokers and clients, and on a busy machine a pause must not pass for a failure.
  const cluster = await startCluster({ ...options, settings: { failureTimeoutMs: "10s", ...options.settings } });
  onTestFinished(() => cluster.stop());
  const client = await connect({ bootstrap: cluster.bootstrap });
  onTestFinished(() => client.close());
  return { cluster, client };
}

export function numbered(from: number, to: number): string[] {
  return Array.from({ length: to - from }, (_, index) => `${from + index}`);
}

export function sorted(values: Iterable<string>): string[] {
  return [...values].sort((a, b) => Number(a) - Number(b));
}

export async function readAll(client: Client, topic: string): Promise<string[]> {
  const values: string[] = [];
  for await (const { value } of client.consume(topic, { from: "earliest" })) values.push(`${value}`);
  return values;
}

export async function leaderOf(client: Client, topic: string): Promise<number> {
  return defined((await client.admin.describeTopic(topic)).partitions[0]?.leader ?? undefined, "the leader");
}

/** Keys a1, b2, a3, ... in batches of several records, until compaction has left the last of each. */
export async function fillCompacted(client: Client, topic: string): Promise<{ offset: number; value: string }[]> {
  await client.admin.createTopic(topic, { settings: { "cleanup.policy": "compact", "max.compaction.lag.ms": "1" } });
  const producer = client.producer();
  for (const keys of ["abc", "ab", "ab", "dae", "a"]) {
    await producer.sendMany(
      topic,
      [...keys].map((key) => ({ key, value: key })),
    );
  }
  await waitUntil("the log is compacted", async () => (await readAll(client, topic)).join("") === "cbdea");
  return [2, 6, 7, 9, 10].map((offset, index) => ({ offset, value: "cbdea".charAt(index) }));
}

/** kafkajs with its defaults, less its logs. What it opens ends with the test. */
export class KafkaJs {
  readonly #kafka: Kafka;

  constructor(cluster: Cluster) {
    this.#kafka = new Kafka({ brokers: cluster.kafkaBootstrap, logLevel: logLevel.NOTHING });
  }

  admin() {
    return connected(this.#kafka.admin());
  }

  producer(options: Parameters<Kafka["producer"]>[0] = {}) {
    return connected(this.#kafka.producer({ createPartitioner: Partitioners.DefaultPartitioner, ...options }));
  }

  /** A running member of `groupId`, with what it has read and which partitions it has. */
  async member(groupId: string, topic: string, options: { maxWaitTimeInMs?: number; heartbeatInterval?: number } = {}) {
    const consumer: Consumer = await connected(this.#kafka.consumer({ groupId, ...options }));
    const member = { consumer, values: [] as string[], offsets: [] as number[], partitions: [] as number[] };
    consumer.on(consumer.events.GROUP_JOIN, ({ payload }) => {
      member.partitions = payload.memberAssignment[topic] ?? [];
    });
    await consumer.subscribe({ topic, fromBeginning: true });
    await consumer.run({
      eachMessage: async ({ message }) => {
        member.values.push(`${message.value}`);
        member.offsets.push(Number(message.offset));
      },
    });
    return member;
  }
}

async function connected<Part extends { connect(): Promise<void>; disconnect(): Promise<void> }>(
  part: Part,
): Promise<Part> {
  onTestFinished(() => part.disconnect());
  await part.connect();
  return part;
}
