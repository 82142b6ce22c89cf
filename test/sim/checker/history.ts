import { Violation } from "./violation.js";

export interface Write {
  /** Any name that stands for one partition of one topic, and not for a later topic of the same name. */
  readonly log: string;
  /** Unique in the history. */
  readonly value: string;
  /** Only on a topic that is, or will be, compacted. */
  readonly key?: string | undefined;
  readonly isTombstone?: boolean;
  readonly producer: string;
  readonly acks: "all" | 1 | 0;
  /** Whether it may appear only once: its producer is idempotent, or never retries. */
  readonly once: boolean;
  /** Whether, if acknowledged, it must follow its producer's earlier acknowledged writes. */
  readonly ordered: boolean;
}

export interface PendingWrite {
  acknowledged(offset: number): void;
  failed(outcome: { readonly mayHaveLanded: boolean }): void;
}

export interface LoggedRecord {
  readonly offset: number;
  readonly value: string;
}

export interface LogContents {
  readonly startOffset: number;
  /** Every record from the start to the end. */
  readonly records: readonly LoggedRecord[];
  /** Whether retention was allowed to move the start. */
  readonly retention: boolean;
  /** The read took longer than `delete.retention.ms`, so it may have got a value and missed its tombstone. */
  readonly outlastedTombstones?: boolean;
}

interface Entry extends Write {
  acknowledged: boolean;
  refused: boolean;
  offset: number | undefined;
}

interface LogHistory {
  /** Its records have keys, so it may have gaps. */
  compacted: boolean;
  /** In the order of sending. */
  readonly writes: Map<string, Entry>;
  /** What is known to be committed at each offset, and whether a consumer saw it or only its producer. */
  readonly slots: Map<number, { readonly value: string; read: boolean }>;
  readonly nextOffsets: Map<string, number>;
  readonly endOffsets: Map<string, number>;
}

/**
 * What clients were told, checked for contradictions as it is recorded. It needs nothing but the clients' own view,
 * so it serves simulated and real clusters alike. Every method throws a `Violation` when it finds one.
 */
export class History {
  readonly #logs = new Map<string, LogHistory>();
  #acknowledgedCount = 0;
  #readCount = 0;

  /** Records acknowledged with `acks=all`. */
  get acknowledgedCount(): number {
    return this.#acknowledgedCount;
  }

  get readCount(): number {
    return this.#readCount;
  }

  /** Call this before the record leaves, and report its outcome to the result. */
  send(write: Write): PendingWrite {
    const log = this.#log(write.log);
    if (log.writes.has(write.value)) throw new Error(`The workload sent ${brief(write.value)} twice.`);
    const entry: Entry = { ...write, acknowledged: false, refused: false, offset: undefined };
    log.writes.set(write.value, entry);
    log.compacted ||= write.key !== undefined;
    return {
      acknowledged: (offset) => {
        // Weaker acknowledgements promise nothing once the leader changes.
        if (write.acks !== "all") return;
        entry.acknowledged = true;
        this.#acknowledgedCount++;
        this.#place(write.log, { offset, value: write.value }, "acknowledged");
      },
      failed: ({ mayHaveLanded }) => {
        entry.refused = !mayHaveLanded;
        checkNotRefused(entry);
      },
    };
  }

  /** `reader` names one uninterrupted pass over the log, which must repeat nothing, and skip only if it is compacted. */
  read({ log, reader, ...record }: LoggedRecord & { log: string; reader: string }): void {
    const { nextOffsets, compacted } = this.#log(log);
    const expected = nextOffsets.get(reader) ?? record.offset;
    if (compacted ? record.offset < expected : record.offset !== expected) {
      throw new Violation("bad-read", `${reader} got offset ${record.offset} of ${log} when ${expected} was next.`);
    }
    nextOffsets.set(reader, record.offset + 1);
    this.#readCount++;
    this.#place(log, record, "read");
  }

  /** `observer` must ask again only after it has its answer. */
  sawEndOffset({ log, observer, offset }: { log: string; observer: string; offset: number }): void {
    const { endOffsets } = this.#log(log);
    const before = endOffsets.get(observer) ?? 0;
    if (offset < before)
      throw new Violation("end-went-back", `${observer} saw ${log} end at ${before}, then ${offset}.`);
    endOffsets.set(observer, offset);
  }

  /** Holds the history against a full read of the log, begun after all else has ended. */
  verify(name: string, contents: LogContents): void {
    const { startOffset, records, retention } = contents;
    const log = this.#log(name);
    if (startOffset > 0 && !retention) {
      throw new Violation("lost-record", `${name} has no retention, yet starts at offset ${startOffset}.`);
    }
    let endOffset = startOffset;
    for (const record of records) {
      if (log.compacted ? record.offset < endOffset : record.offset !== endOffset) {
        throw new Violation("bad-read", `${name} has offset ${record.offset} where ${endOffset} belongs.`);
      }
      this.#place(name, record, "read");
      endOffset = record.offset + 1;
    }
    if (log.compacted) checkKeys(name, log, contents);
    for (const [offset, { value, read }] of log.slots) {
      if (offset < endOffset) continue;
      const evidence = `${name} ends at ${endOffset}, but ${brief(value)} was ${verb(read)} at ${offset}.`;
      throw new Violation(read ? "read-changed" : "lost-record", evidence);
    }
    for (const observer of log.endOffsets.keys()) this.sawEndOffset({ log: name, observer, offset: endOffset });
    checkOrder(log.writes.values());
  }

  #place(name: string, { offset, value }: LoggedRecord, how: "read" | "acknowledged"): void {
    const log = this.#log(name);
    const entry = log.writes.get(value);
    if (entry === undefined)
      throw new Violation("bad-read", `${name} has ${brief(value)} at ${offset}; nobody sent it.`);
    const slot = log.slots.get(offset) ?? { value, read: false };
    if (slot.value !== value) {
      throw new Violation(
        slot.read ? "read-changed" : "lost-record",
        `At offset ${offset} of ${name}, ${brief(slot.value)} was ${verb(slot.read)}, and then ${brief(value)} was ${how}.`,
      );
    }
    slot.read ||= how === "read";
    log.slots.set(offset, slot);
    entry.offset ??= offset;
    if (entry.once && entry.offset !== offset) {
      throw new Violation("duplicate", `${name} has ${brief(value)} at ${entry.offset} and at ${offset}.`);
    }
    checkNotRefused(entry);
  }

  #log(name: string): LogHistory {
    let log = this.#logs.get(name);
    if (log === undefined) {
      log = { compacted: false, writes: new Map(), slots: new Map(), nextOffsets: new Map(), endOffsets: new Map() };
      this.#logs.set(name, log);
    }
    return log;
  }
}

/** The read must end each key as its last known write does, unless a later one that nobody saw may have landed. */
function checkKeys(name: string, { writes, slots }: LogHistory, contents: LogContents): void {
  const lastRead = new Map(contents.records.map((record) => [writes.get(record.value)?.key, record]));
  const lastKnown = new Map<string | undefined, { offset: number; write: Entry }>();
  for (const [offset, { value }] of [...slots].sort(([a], [b]) => a - b)) {
    const write = writes.get(value) as Entry;
    if (offset >= contents.startOffset) lastKnown.set(write.key, { offset, write });
  }
  for (const [key, { offset, write }] of lastKnown) {
    const read = lastRead.get(key);
    if (read?.offset === offset) continue;
    const mayHaveDeletedIt = (other: Entry): boolean =>
      other.key === key && other.isTombstone === true && !other.refused && (other.offset === undefined || !other.once);
    if (!write.isTombstone && ![...writes.values()].some(mayHaveDeletedIt)) {
      throw new Violation(
        "lost-record",
        `${name} lacks ${brief(write.value)} at ${offset}, the last value of its key.`,
      );
    }
    if (read === undefined || writes.get(read.value)?.isTombstone || contents.outlastedTombstones) continue;
    const evidence = `${name} ends ${key} with ${brief(read.value)} at ${read.offset}, though it was written at ${offset}.`;
    throw new Violation("deleted-key-returned", evidence);
  }
}

function checkNotRefused({ refused, offset, log, value }: Entry): void {
  if (!refused || offset === undefined) return;
  throw new Violation(
    "refused-write-appeared",
    `${brief(value)} was refused for certain, yet ${log} has it at ${offset}.`,
  );
}

/** A write that its producer gave up on may land at any later time, so only acknowledged ones have an order. */
function checkOrder(writes: Iterable<Entry>): void {
  const lastOf = new Map<string, Entry>();
  for (const entry of writes) {
    if (!entry.ordered || !entry.acknowledged) continue;
    const last = lastOf.get(entry.producer);
    if (last !== undefined && (last.offset ?? 0) > (entry.offset ?? 0)) {
      throw new Violation(
        "out-of-order",
        `${entry.producer} sent ${brief(last.value)} before ${brief(entry.value)}, ` +
          `but ${entry.log} has them at ${last.offset} and ${entry.offset}.`,
      );
    }
    lastOf.set(entry.producer, entry);
  }
}

function verb(read: boolean): string {
  return read ? "read" : "acknowledged";
}

function brief(value: string): string {
  return JSON.stringify(value.length > 24 ? `${value.slice(0, 24)}…` : value);
}
