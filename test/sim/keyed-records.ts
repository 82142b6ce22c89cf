import type { SimRandom } from "./sim-random.js";

/** A record that the history knows by a name of its own: its value, or in a tombstone its header. */
export interface NamedRecord {
  readonly key: string | null;
  readonly value: string | null;
  readonly headers: { key: string; value: string }[];
}

export function nameOf(record: { value: Buffer | null; headers: readonly { value: Buffer | null }[] }): string {
  return String(record.value ?? record.headers[0]?.value);
}

/** What the history needs to know of a record besides its name. */
export function keyOf({ key, value }: NamedRecord): { key: string | undefined; isTombstone: boolean } {
  return { key: key ?? undefined, isTombstone: value === null };
}

/** Gives keys to the records of the topics that are, or will be, compacted. */
export class KeyedRecords {
  readonly #random: SimRandom;
  readonly #keysInUse: ReadonlyMap<string, number>;
  #count = 0;

  /** `keysInUse` says for each such topic among how many keys a record chooses. */
  constructor(random: SimRandom, keysInUse: ReadonlyMap<string, number>) {
    this.#random = random;
    this.#keysInUse = keysInUse;
  }

  record(topic: string, name: string): NamedRecord {
    const keys = this.#keysInUse.get(topic);
    if (keys === undefined) return { key: null, value: name, headers: [] };
    // Keys fall out of use, so that some last values and some deletions have to last.
    const key = `key-${Math.floor(this.#count++ / 8) + this.#random.below(keys)}`.padEnd(40, "_");
    if (this.#random.chance(0.3)) return { key, value: null, headers: [{ key: "name", value: name }] };
    return { key, value: name, headers: [] };
  }
}
