/** An entry is its value as a double, its key's length, and the key. */
const lengthAt = 8;
const keyAt = 12;
const slotBytes = 4;
const maxLoad = 0.75;

/** 32 bits. With a secret seed, a producer cannot choose keys that collide and so slow a broker down. */
export function hashKey(key: Buffer, seed: number): number {
  let hash = seed ^ key.length;
  for (let index = 0; index < key.length; index++) {
    hash = Math.imul(hash ^ (key[index] as number), 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  hash = Math.imul(hash, 0x85ebca6b);
  return (hash ^ (hash >>> 13)) >>> 0;
}

export interface KeyMapOptions {
  readonly memoryBytes: number;
  /** No more keys than this will come. */
  readonly maxKeys: number;
  readonly seed: number;
}

/** Maps keys to numbers within a fixed memory. It holds whole keys, so two with one hash are never taken for one. */
export class KeyMap {
  readonly #seed: number;
  /** Open addressing. Each is the position of an entry plus one, or 0. */
  readonly #slots: Uint32Array;
  #entries: Buffer;
  #usedBytes = 0;
  #size = 0;

  constructor({ memoryBytes, maxKeys, seed }: KeyMapOptions) {
    this.#seed = seed;
    this.#slots = new Uint32Array(Math.max(4, Math.min(2 * maxKeys, Math.floor(memoryBytes / 4 / slotBytes))));
    this.#entries = Buffer.allocUnsafeSlow(Math.max(0, memoryBytes - this.#slots.byteLength));
  }

  get(key: Buffer): number | undefined {
    const entry = this.#slots[this.#slotOf(key)] as number;
    return entry === 0 ? undefined : this.#entries.readDoubleLE(entry - 1);
  }

  /** False if the key is new and there is no room. The first always gets in, or a huge one would stop all progress. */
  set(key: Buffer, value: number): boolean {
    const slot = this.#slotOf(key);
    if (this.#slots[slot] === 0) {
      const position = this.#usedBytes;
      const end = position + keyAt + key.length;
      if (this.#size === 0 && end > this.#entries.length) this.#entries = Buffer.allocUnsafeSlow(end);
      if (end > this.#entries.length || this.#size + 1 > this.#slots.length * maxLoad) return false;
      this.#entries.writeUInt32LE(key.length, position + lengthAt);
      this.#entries.set(key, position + keyAt);
      this.#slots[slot] = position + 1;
      this.#usedBytes = end;
      this.#size++;
    }
    this.#entries.writeDoubleLE(value, (this.#slots[slot] as number) - 1);
    return true;
  }

  *values(): Iterable<number> {
    for (let at = 0; at < this.#usedBytes; at += keyAt + this.#entries.readUInt32LE(at + lengthAt)) {
      yield this.#entries.readDoubleLE(at);
    }
  }

  clear(): void {
    this.#slots.fill(0);
    this.#usedBytes = this.#size = 0;
  }

  /** The slot that has the key, or else the empty one in which it belongs. */
  #slotOf(key: Buffer): number {
    const slots = this.#slots;
    for (let slot = hashKey(key, this.#seed) % slots.length; ; slot = (slot + 1) % slots.length) {
      const entry = slots[slot] as number;
      if (entry === 0 || this.#holds(entry - 1, key)) return slot;
    }
  }

  #holds(position: number, key: Buffer): boolean {
    const entries = this.#entries;
    if (entries.readUInt32LE(position + lengthAt) !== key.length) return false;
    // From the end, where keys with a common prefix differ.
    for (let index = key.length - 1; index >= 0; index--) {
      if (entries[position + keyAt + index] !== key[index]) return false;
    }
    return true;
  }
}
