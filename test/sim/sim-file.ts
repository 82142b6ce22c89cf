import type { SimRandom } from "./sim-random.js";

const sectorBytes = 512;

/** Growable bytes, in which a gap reads as zeros. */
class Bytes {
  #buffer = Buffer.alloc(0);
  #size = 0;

  get view(): Buffer {
    return this.#buffer.subarray(0, this.#size);
  }

  get size(): number {
    return this.#size;
  }

  resize(size: number): void {
    if (size > this.#buffer.length) {
      const grown = Buffer.alloc(Math.max(size, 2 * this.#buffer.length));
      this.#buffer.copy(grown);
      this.#buffer = grown;
    }
    if (size < this.#size) this.#buffer.fill(0, size, this.#size);
    this.#size = size;
  }

  write(bytes: Buffer, position: number): void {
    if (position + bytes.length > this.#size) this.resize(position + bytes.length);
    this.#buffer.set(bytes, position);
  }
}

interface Change {
  readonly sequence: number;
  /** Undefined for a truncation to `position`. */
  readonly bytes: Buffer | undefined;
  readonly position: number;
  readonly sizeAfter: number;
}

/** What becomes of unflushed changes: all lost, all kept, kept up to some point, or kept sector by sector. */
export type Loss = "all" | "none" | "suffix" | "scattered";

/** A file's contents: what reads see, what the medium holds, and the changes that lie between the two. */
export class SimFile {
  readonly #cached = new Bytes();
  readonly #durable = new Bytes();
  #unflushed: Change[] = [];
  #sequence = 0;
  #version = 0;

  get cached(): Buffer {
    return this.#cached.view;
  }

  get durable(): Buffer {
    return this.#durable.view;
  }

  get size(): number {
    return this.#cached.size;
  }

  /** Differs whenever the cached or the durable bytes may. */
  get version(): number {
    return this.#version;
  }

  /** Names the changes made so far, for `flush`. */
  get sequence(): number {
    return this.#sequence;
  }

  /** Keeps `bytes`. */
  write(bytes: Buffer, position: number): void {
    if (bytes.length === 0) return;
    this.#cached.write(bytes, position);
    this.#record(bytes, position);
  }

  truncate(size: number): void {
    this.#cached.resize(size);
    this.#record(undefined, size);
  }

  flush(sequence: number): void {
    for (const change of this.#takeUnflushed(sequence)) this.#persist(change);
  }

  /** As Linux does, marks the pages clean although they were not written: they stay readable, and no retry helps. */
  failFlush(sequence: number): void {
    for (const change of this.#takeUnflushed(sequence)) if (change.bytes === undefined) this.#persist(change);
  }

  losePower(random: SimRandom, loss: Loss): void {
    const changes = this.#takeUnflushed(this.#sequence);
    if (loss === "none") for (const change of changes) this.#persist(change);
    if (loss === "suffix") this.#persistPrefix(changes, random);
    if (loss === "scattered") this.#persistScattered(changes, random);
    this.#cached.resize(0);
    this.#cached.write(this.durable, 0);
  }

  flipBit(position: number, bit: number): void {
    for (const bytes of [this.cached, this.durable]) {
      if (position < bytes.length) bytes.writeUInt8(bytes.readUInt8(position) ^ (1 << bit), position);
    }
    this.#version++;
  }

  shorten(size: number): void {
    this.flush(this.#sequence);
    for (const bytes of [this.#cached, this.#durable]) bytes.resize(Math.min(size, bytes.size));
  }

  #record(bytes: Buffer | undefined, position: number): void {
    this.#unflushed.push({ sequence: ++this.#sequence, bytes, position, sizeAfter: this.#cached.size });
    this.#version++;
  }

  #takeUnflushed(sequence: number): Change[] {
    const taken = this.#unflushed.filter((change) => change.sequence <= sequence);
    this.#unflushed = this.#unflushed.slice(taken.length);
    this.#version++;
    return taken;
  }

  #persist({ bytes, position }: Change): void {
    if (bytes === undefined) this.#durable.resize(position);
    else this.#durable.write(bytes, position);
  }

  #persistPrefix(changes: readonly Change[], random: SimRandom): void {
    const count = random.below(changes.length);
    for (const change of changes.slice(0, count)) this.#persist(change);
    const torn = changes[count];
    if (torn === undefined) return;
    const pieces = sectorsOf(torn);
    for (const piece of pieces.slice(0, random.below(pieces.length))) this.#persist(piece);
  }

  /** Each sector reached the medium as it was at some moment, and so, apart from them, did the file's size. */
  #persistScattered(changes: readonly Change[], random: SimRandom): void {
    const sizes = [this.#durable.size, ...changes.map((change) => change.sizeAfter)];
    const changesKept = new Map<number, number>();
    changes.forEach((change, index) => {
      if (change.bytes === undefined && random.chance(0.5)) this.#persist(change);
      for (const piece of sectorsOf(change)) {
        const sector = Math.floor(piece.position / sectorBytes);
        const kept = changesKept.get(sector) ?? (random.chance(0.5) ? changes.length : random.below(changes.length));
        changesKept.set(sector, kept);
        if (index < kept) this.#persist(piece);
      }
    });
    this.#durable.resize(random.chance(0.5) ? this.#cached.size : random.pick(sizes));
  }
}

function sectorsOf(change: Change): Change[] {
  const { bytes, position } = change;
  const pieces: Change[] = [];
  for (let start = 0; bytes !== undefined && start < bytes.length; ) {
    const end = start + sectorBytes - ((position + start) % sectorBytes);
    pieces.push({ ...change, bytes: bytes.subarray(start, end), position: position + start });
    start = end;
  }
  return pieces;
}
