import { type Batch, type KeyedRecord, recordsIn } from "./segments.js";
import { Violation } from "./violation.js";

/** The records in some batches, and the offsets that those batches account for. */
export class Holdings {
  readonly #records = new Map<number, KeyedRecord>();
  readonly #thinned: Batch[] = [];

  constructor(batches: Iterable<Batch>) {
    for (const batch of batches) {
      for (const record of recordsIn(batch)) this.#records.set(record.offset, record);
      if (isThinned(batch)) this.#thinned.push(batch);
    }
  }

  has(record: KeyedRecord): boolean {
    const held = this.#records.get(record.offset);
    return held !== undefined && isSameRecord(held, record);
  }

  /** Whether a batch says that the record was removed. */
  omits({ offset, leaderEpoch }: KeyedRecord): boolean {
    const spans = (batch: Batch): boolean =>
      batch.baseOffset <= offset && offset < batch.endOffset && epochsAgree(batch.leaderEpoch, leaderEpoch);
    return !this.#records.has(offset) && this.#thinned.some(spans);
  }

  /** Whether a later record of the same key is here, below `endOffset`. */
  replaces({ key, offset }: KeyedRecord, endOffset: number): boolean {
    for (const held of this.#records.values()) {
      if (held.key === key && held.offset > offset && held.offset < endOffset) return true;
    }
    return false;
  }
}

/** The committed records of a compacted partition, which say what a replica may leave out. */
export class KeyLedger {
  /** The highest mark that any replica has had. */
  highWaterMark = 0;
  readonly #label: string;
  readonly #records = new Map<number, KeyedRecord>();
  readonly #byKey = new Map<string, { last: KeyedRecord; all: KeyedRecord[] }>();

  constructor(label: string) {
    this.#label = label;
  }

  noteCommitted(batch: Batch, witness: string): void {
    for (const record of recordsIn(batch)) {
      const known = this.#records.get(record.offset);
      if (known !== undefined && !isSameRecord(known, record)) {
        const evidence = `${this.#label} has ${describe(known)} and ${describe(record)} (${witness}).`;
        throw new Violation("replicas-differ", evidence);
      }
      if (known === undefined || known.leaderEpoch < 0) this.#records.set(record.offset, record);
      if (known !== undefined || record.key === null) continue;
      const ofKey = this.#byKey.get(record.key) ?? { last: record, all: [] };
      if (record.offset > ofKey.last.offset) ofKey.last = record;
      ofKey.all.push(record);
      this.#byKey.set(record.key, ofKey);
    }
  }

  /** Describes a record from `startOffset` on that a replica neither holds nor may have compacted away. */
  missingFrom(replica: Holdings, startOffset: number): string | undefined {
    for (const record of this.#records.values()) {
      if (record.offset < startOffset || replica.has(record)) continue;
      if (!replica.omits(record)) return describe(record);
      if (!this.#mayGo(record, replica)) return `${describe(record)}, which no committed record replaces`;
    }
    return undefined;
  }

  /** Describes a record in a range that an answer left out for no reason. `replica` is the one that answered. */
  skippedBy(answer: Holdings, [from, to]: readonly [number, number], replica: () => Holdings): string | undefined {
    for (let offset = from; offset < to; offset++) {
      const record = this.#records.get(offset);
      if (record === undefined || answer.has(record) || this.#mayGo(record, undefined)) continue;
      if (!this.#mayGo(record, replica())) return describe(record);
    }
    return undefined;
  }

  /** Once any replica has dropped a key's last tombstone, none may hold a value of that key, electable or not. */
  checkDeletions(replicas: ReadonlyMap<number, Holdings>, startOffset: number): void {
    for (const { last, all } of this.#byKey.values()) {
      if (!last.isTombstone) continue;
      const dropper = [...replicas].find(([, held]) => held.omits(last) && !held.replaces(last, Infinity))?.[0];
      if (dropper === undefined) continue;
      for (const [nodeId, held] of replicas) {
        const value = all.find((record) => !record.isTombstone && record.offset >= startOffset && held.has(record));
        if (value === undefined) continue;
        throw new Violation(
          "deleted-key-returned",
          `Broker ${dropper} has dropped ${describe(last)} of ${this.#label}, while broker ${nodeId} has ${describe(value)}.`,
        );
      }
    }
  }

  /** The checker does not learn from a replica that has a flipped bit, so the replica's own records count too. */
  #mayGo(record: KeyedRecord, replica: Holdings | undefined): boolean {
    if (record.key === null) return false;
    const replaced = (this.#byKey.get(record.key)?.last.offset ?? 0) > record.offset;
    return record.isTombstone || replaced || replica?.replaces(record, this.highWaterMark) === true;
  }
}

export function isThinned({ baseOffset, endOffset, recordCount }: Batch): boolean {
  return recordCount < endOffset - baseOffset;
}

function epochsAgree(a: number, b: number): boolean {
  return a === b || a < 0 || b < 0;
}

function isSameRecord(a: KeyedRecord, b: KeyedRecord): boolean {
  return a.crc === b.crc && epochsAgree(a.leaderEpoch, b.leaderEpoch);
}

function describe({ offset, key, isTombstone, leaderEpoch, crc }: KeyedRecord): string {
  const kind = isTombstone ? "the tombstone" : "the value";
  return `${kind} of key ${JSON.stringify(key)} at ${offset} (epoch ${leaderEpoch}, CRC ${crc.toString(16)})`;
}
