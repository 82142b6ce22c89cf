import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import type { RunningCommand } from "../../support/running-command.js";

/** Keys, values and headers are UTF-8 text. */
export interface Written {
  readonly partition: number;
  readonly timestamp: number;
  readonly key: string | null;
  readonly value: string | null;
  readonly headers: readonly (readonly [name: string, value: string | null])[];
}

export interface Read extends Written {
  readonly offset: number;
}

/** Settings that differ from the client's defaults, by their names in Kafka. */
export type Config = Readonly<Record<string, string>>;

/** What the tests ask of every Kafka client. A call that fails rejects with what the client printed. */
export interface KafkaClient {
  readonly name: string;
  /** The settings that make it rebalance cooperatively. */
  readonly cooperative: Config;
  /** False if it stamps records with the present time. */
  readonly setsTimestamps: boolean;
  produce(topic: string, records: readonly Written[], config?: Config): Promise<void>;
  /** Partition 0, from its start to its end. */
  read(topic: string): Promise<Read[]>;
  /** Partitions for which the group has no offset are read from their start. */
  join(group: string, topic: string, config?: Config): Member;
  describeTopic(topic: string): Promise<{ leader: number; replicas: number[] }[]>;
  /** The first offset of partition 0 at or after this time. */
  offsetAt(topic: string, timestamp: number): Promise<number>;
}

export interface MemberEvent {
  readonly assigned?: readonly number[];
  readonly revoked?: readonly number[];
  readonly record?: Read;
}

/** What one consumer in a group has reported so far. */
export class Member {
  readonly records: Read[] = [];
  /** Every partition that it ever gave up. */
  readonly revoked: number[] = [];
  /** Rejects if the consumer fails. */
  readonly ended: Promise<unknown>;
  readonly #close: () => void;
  readonly #owned = new Set<number>();

  constructor(ended: Promise<unknown>, close: () => void) {
    this.ended = ended;
    this.#close = close;
    // A test that fails kills its members, and nobody waits for them then.
    ended.catch(() => {});
  }

  /** Closes the consumer, which commits. */
  async stop(): Promise<void> {
    this.#close();
    await this.ended;
  }

  get partitions(): number[] {
    return [...this.#owned].sort((a, b) => a - b);
  }

  hear({ assigned = [], revoked = [], record }: MemberEvent): void {
    for (const partition of revoked) this.#owned.delete(partition);
    for (const partition of assigned) this.#owned.add(partition);
    this.revoked.push(...revoked);
    if (record !== undefined) this.records.push(record);
  }
}

export function onLines(stream: Readable, listener: (line: string) => void): void {
  createInterface({ input: stream }).on("line", listener);
}

// biome-ignore lint/suspicious/noExplicitAny: it is what JSON.parse gives.
export function jsonLines(text: string): any[] {
  return (text.match(/^\{.*/gm) ?? []).map((line) => JSON.parse(line));
}

/** Waits for a command's end, and gives its stdout. */
export async function succeeded(command: RunningCommand): Promise<string> {
  const { code, stdout, stderr } = await command.result;
  if (code !== 0) throw new Error(`It ended with ${code ?? command.child.signalCode}:\n${stderr}`);
  return stdout;
}
