import { resourceTypes } from "../../../src/api/kafka/admin/configs.js";
import { createTopicsApi, describeConfigsApi } from "../../../src/api/kafka/admin/messages.js";
import type { AnyApi, RequestInput, ResponseOutput } from "../../../src/api/kafka/codec/api.js";
import { metadata } from "../../../src/api/kafka/messages/cluster.js";
import { fetch, listOffsets, produce } from "../../../src/api/kafka/messages/records.js";
import type { ProducerStamp } from "../../../src/records/batch.js";
import { BatchBuilder } from "../../../src/records/builder.js";
import type { Compression } from "../../../src/records/compression.js";
import { RawClient } from "../../api/kafka/raw-client.js";
import { waitUntil } from "../../support/process-cluster.js";
import { type Leaves, leavesOf } from "./compare.js";

export interface Topic {
  readonly name: string;
  readonly id: string;
}

/** Sends a request of the story's API and version, and notes the answer. Undefined if the broker hangs up. */
export type Ask<A extends AnyApi> = (label: string, request: RequestInput<A>) => Promise<ResponseOutput<A> | undefined>;

/** Requests around one API. A story is told to each broker, once in every version that both have. */
export interface Story {
  readonly api: AnyApi;
  tell(side: Side, version: number): Promise<void>;
}

export function story<A extends AnyApi>(
  api: A,
  tell: (side: Side, ask: Ask<A>, version: number) => Promise<void>,
): Story {
  return {
    api,
    tell: (side, version) => tell(side, (label, request) => side.ask(label, api, version, request), version),
  };
}

const patienceMs = 60_000;

export const unknownId = "7".repeat(32);
/** Recent, so that retention leaves the records alone, and the same for both brokers. */
export const baseTimeMs = Date.now() - 60_000;

/** The records are stamped a second apart, from `baseTimeMs` on. */
export function batchOf(
  values: readonly string[],
  {
    producer,
    compression,
    fromMs = baseTimeMs,
  }: { producer?: ProducerStamp; compression?: Compression; fromMs?: number } = {},
): Buffer {
  const builder = new BatchBuilder({ compression });
  for (const [n, value] of values.entries()) builder.add({ key: null, value, timestampMs: fromMs + 1000 * n });
  return builder.build(producer);
}

/** One telling of a story to one broker: its connections, the names that it made up, and the answers that it noted. */
export class Side {
  readonly notes = new Map<string, Leaves>();
  readonly #address: string;
  readonly #suffix: string;
  readonly #aliases = new Map<string, string>();
  readonly #clients: RawClient[] = [];
  #client: RawClient | undefined;
  #markers = 0;

  /** `suffix` keeps this telling's topics and groups apart from those of the others. */
  constructor(address: string, suffix: string) {
    this.#address = address;
    this.#suffix = suffix;
    this.alias(suffix, "");
  }

  name(stem: string): string {
    return stem.replaceAll(/[^\w]+/g, "-") + this.#suffix;
  }

  /** From now on, notes show `alias` for an id that the broker chose. */
  alias(id: string, alias: string): void {
    if (id !== "") this.#aliases.set(id, alias);
  }

  async connect(): Promise<RawClient> {
    const client = await RawClient.connect(this.#address);
    this.#clients.push(client);
    return client;
  }

  /** For requests that only prepare the ground. */
  async call<A extends AnyApi>(api: A, version: number, request: RequestInput<A>): Promise<ResponseOutput<A>> {
    if (this.#client?.socket.destroyed !== false) this.#client = await this.connect();
    const answer = this.#client.call(api, version, request);
    let timer: NodeJS.Timeout | undefined;
    const silence = new Promise<never>((_, reject) => {
      const after = [...this.notes.keys()].at(-1);
      timer = setTimeout(
        reject,
        patienceMs,
        new Error(`${this.#address} does not answer the ${api.name} after "${after}".`),
      );
    });
    return Promise.race([answer, silence]).finally(() => clearTimeout(timer));
  }

  async ask<A extends AnyApi>(
    label: string,
    api: A,
    version: number,
    request: RequestInput<A>,
  ): Promise<ResponseOutput<A> | undefined> {
    const answer = await this.call(api, version, request).catch((error: unknown) => {
      // Anything else, such as an answer that our schema does not fit to the last byte, fails the test.
      if (this.#client?.socket.destroyed !== true) throw error;
      return undefined;
    });
    this.note(label, answer ?? { hangsUp: true });
    return answer;
  }

  note(label: string, observation: object): void {
    if (this.notes.has(label)) throw new Error(`The story uses the label "${label}" twice.`);
    const alias = (text: string): string =>
      [...this.#aliases].reduceRight((rest, [id, name]) => rest.replaceAll(id, name), text);
    this.notes.set(label, leavesOf(observation, alias));
  }

  /** A new topic of one partition, which is ready for writes. */
  async topic(stem: string, settings: Record<string, string> = {}): Promise<Topic> {
    const name = this.name(stem);
    const id = await this.#create(name, settings);
    const request = { topics: [{ name, partitions: [{ partition: 0, timestamp: -1 }] }] };
    await waitUntil(
      `${name} has a leader`,
      async () => (await this.call(listOffsets, 7, request)).topics[0]?.partitions[0]?.offset === 0,
    );
    return { name, id };
  }

  /** Kafka's controller answers before its broker has heard of the change. The broker hears of changes in order. */
  async settle(): Promise<void> {
    const resourceName = this.name(`marker ${this.#markers++}`);
    await this.#create(resourceName, {});
    const request = { resources: [{ resourceType: resourceTypes.topic, resourceName }] };
    await waitUntil(
      `${resourceName} is known`,
      async () => (await this.call(describeConfigsApi, 4, request)).results[0]?.errorCode === 0,
    );
  }

  async write({ name }: Topic, batch: Buffer): Promise<void> {
    const topics = [{ name, partitions: [{ partition: 0, records: [batch] }] }];
    const answer = await this.call(produce, 9, { acks: -1, timeoutMs: 30_000, topics });
    if (answer.topics[0]?.partitions[0]?.errorCode !== 0) throw new Error(`A write failed: ${JSON.stringify(answer)}`);
  }

  async noteMetadata(label: string, name: string): Promise<void> {
    await this.ask(label, metadata, 12, { topics: [{ name }], allowAutoTopicCreation: false });
  }

  /** Notes what clients see of a log that should begin at `startOffset`. */
  async noteStart(label: string, { name }: Topic, startOffset: number): Promise<void> {
    for (const [what, timestamp] of Object.entries({ earliest: -2, "by time": 0, newest: -3 })) {
      await this.ask(`${label}, ${what}`, listOffsets, 7, {
        topics: [{ name, partitions: [{ partition: 0, timestamp }] }],
      });
    }
    for (const fetchOffset of [startOffset - 1, startOffset]) {
      const topics = [{ name, partitions: [{ partition: 0, fetchOffset, maxBytes: 1000 }] }];
      await this.ask(`${label}, fetch ${fetchOffset}`, fetch, 12, {
        maxWaitMs: 0,
        minBytes: 0,
        maxBytes: 1000,
        topics,
      });
    }
  }

  close(): void {
    for (const client of this.#clients) client.close();
  }

  async #create(name: string, settings: Record<string, string>): Promise<string> {
    const configs = Object.entries(settings).map(([name, value]) => ({ name, value }));
    const [topic] = (await this.call(createTopicsApi, 7, { topics: [{ name, configs }] })).topics;
    if (topic?.errorCode !== 0) throw new Error(`${name} was not created: ${topic?.errorMessage}`);
    return topic.topicId;
  }
}
