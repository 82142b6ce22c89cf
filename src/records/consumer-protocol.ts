// The bytes that members of a "consumer" group exchange through its coordinator, as Kafka's clients write them. Each
// version only appends fields, so a reader takes those that it knows and ignores the rest.

import type { TopicPartition } from "../platform/group-api.js";

export const consumerProtocolType = "consumer";
export const latestConsumerProtocolVersion = 3;

/** What a member says of itself when it joins. */
export interface Subscription {
  readonly topics: readonly string[];
  /** The assignor's own. */
  readonly userData: Buffer | null;
  /** What the member still reads while the group rebalances. From version 1. */
  readonly owned: readonly TopicPartition[];
  /** The generation that gave it `owned`, or -1. From version 2. */
  readonly generation: number;
  /** From version 3. */
  readonly rack: string | null;
}

/** What the group's leader gives one member. */
export interface Assignment {
  readonly partitions: readonly TopicPartition[];
  readonly userData: Buffer | null;
}

export function encodeSubscription(
  subscription: Pick<Subscription, "topics"> & Partial<Subscription>,
  version: number = latestConsumerProtocolVersion,
): Buffer {
  const { topics, userData = null, owned = [], generation = -1, rack = null } = subscription;
  return Buffer.concat([
    int16(version),
    array(topics, text),
    blob(userData),
    ...(version >= 1 ? [encodePartitions(owned)] : []),
    ...(version >= 2 ? [int32(generation)] : []),
    ...(version >= 3 ? [text(rack)] : []),
  ]);
}

/** Undefined if the bytes are no subscription. Never throws. */
export function decodeSubscription(bytes: Buffer): (Subscription & { readonly version: number }) | undefined {
  return decodeWith(bytes, (reader) => {
    const version = reader.version();
    const topics = reader.array(() => reader.name());
    // Some clients put their assignor's version in front, and leave out the fields which that number promises.
    const has = (since: number): boolean => version >= since && !reader.done;
    const userData = has(0) ? reader.blob() : null;
    const owned = has(1) ? reader.partitions() : [];
    const generation = has(2) ? reader.int32() : -1;
    const rack = has(3) ? reader.text() : null;
    return { version, topics, userData, owned, generation, rack };
  });
}

export function encodeAssignment(
  { partitions, userData = null }: Pick<Assignment, "partitions"> & Partial<Assignment>,
  version: number = latestConsumerProtocolVersion,
): Buffer {
  return Buffer.concat([int16(version), encodePartitions(partitions), blob(userData)]);
}

/** Undefined if the bytes are no assignment. No bytes at all, which a member that was left out gets, assign nothing. */
export function decodeAssignment(bytes: Buffer): (Assignment & { readonly version: number }) | undefined {
  if (bytes.length === 0) return { version: 0, partitions: [], userData: null };
  return decodeWith(bytes, (reader) => ({
    version: reader.version(),
    partitions: reader.partitions(),
    userData: reader.done ? null : reader.blob(),
  }));
}

export function partitionsByTopic(partitions: readonly TopicPartition[]): Map<string, number[]> {
  const byTopic = new Map<string, number[]>();
  for (const { topic, partition } of partitions) {
    if (byTopic.get(topic)?.push(partition) === undefined) byTopic.set(topic, [partition]);
  }
  return byTopic;
}

function encodePartitions(partitions: readonly TopicPartition[]): Buffer {
  return array([...partitionsByTopic(partitions)], ([topic, numbers]) =>
    Buffer.concat([text(topic), array(numbers, int32)]),
  );
}

function int16(value: number): Buffer {
  const bytes = Buffer.alloc(2);
  bytes.writeInt16BE(value);
  return bytes;
}

function int32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeInt32BE(value);
  return bytes;
}

function text(value: string | null): Buffer {
  return value === null ? int16(-1) : Buffer.concat([int16(Buffer.byteLength(value)), Buffer.from(value)]);
}

function blob(value: Buffer | null): Buffer {
  return value === null ? int32(-1) : Buffer.concat([int32(value.length), value]);
}

function array<T>(items: readonly T[], encode: (item: T) => Buffer): Buffer {
  return Buffer.concat([int32(items.length), ...items.map(encode)]);
}

class Malformed extends Error {}

function decodeWith<T>(bytes: Buffer, decode: (reader: Reader) => T): T | undefined {
  try {
    return decode(new Reader(bytes));
  } catch (error) {
    if (error instanceof Malformed) return undefined;
    throw error;
  }
}

/** Every item takes bytes, so a false count ends at the end of the buffer and allocates nothing beforehand. */
class Reader {
  readonly #bytes: Buffer;
  #position = 0;

  constructor(bytes: Buffer) {
    this.#bytes = bytes;
  }

  get done(): boolean {
    return this.#position === this.#bytes.length;
  }

  version(): number {
    const version = this.#take(2).readInt16BE();
    if (version < 0) throw new Malformed();
    return version;
  }

  int32(): number {
    return this.#take(4).readInt32BE();
  }

  text(): string | null {
    const length = this.#take(2).readInt16BE();
    return length === -1 ? null : this.#take(length).toString();
  }

  name(): string {
    const name = this.text();
    if (name === null) throw new Malformed();
    return name;
  }

  blob(): Buffer | null {
    const length = this.int32();
    return length === -1 ? null : this.#take(length);
  }

  /** A null array counts as an empty one. */
  array<T>(item: () => T): T[] {
    const count = this.int32();
    if (count < -1) throw new Malformed();
    const items: T[] = [];
    while (items.length < count) items.push(item());
    return items;
  }

  partitions(): TopicPartition[] {
    return this.array(() => {
      const topic = this.name();
      return this.array(() => ({ topic, partition: this.int32() }));
    }).flat();
  }

  #take(length: number): Buffer {
    if (length < 0 || length > this.#bytes.length - this.#position) throw new Malformed();
    this.#position += length;
    return this.#bytes.subarray(this.#position - length, this.#position);
  }
}
