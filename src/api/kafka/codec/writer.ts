import type { Dialect } from "./reader.js";

const firstChunkBytes = 256;
const maxChunkBytes = 64 * 1024;
/** Below this, a copy costs less than one more buffer in a write. */
const minSharedBytes = 1024;

/** Builds a message as a list of buffers, in which large ones stand as they are. */
export class Writer implements Dialect {
  readonly version: number;
  readonly flexible: boolean;
  readonly #parts: Buffer[] = [];
  #chunk = Buffer.allocUnsafe(firstChunkBytes);
  /** The range of the chunk that is written but not yet in `#parts`. */
  #start = 0;
  #position = 0;

  constructor({ version, flexible }: Dialect) {
    this.version = version;
    this.flexible = flexible;
  }

  int8(value: number): void {
    this.#reserve(1);
    this.#position = this.#chunk.writeInt8(value, this.#position);
  }

  int16(value: number): void {
    this.#reserve(2);
    this.#position = this.#chunk.writeInt16BE(value, this.#position);
  }

  int32(value: number): void {
    this.#reserve(4);
    this.#position = this.#chunk.writeInt32BE(value, this.#position);
  }

  int64(value: number): void {
    // The greatest int64 is read as 2^63, the nearest number.
    const greatest = value === 2 ** 63;
    const high = greatest ? 2 ** 31 - 1 : Math.floor(value / 2 ** 32);
    this.int32(high);
    this.int32(greatest ? -1 : (value - high * 2 ** 32) | 0);
  }

  unsignedVarint(value: number): void {
    this.#reserve(5);
    let rest = value;
    for (; rest >= 0x80; rest >>>= 7) this.#chunk[this.#position++] = (rest & 0x7f) | 0x80;
    this.#chunk[this.#position++] = rest;
  }

  /** The length of a string, of bytes or of an array; -1 for null. `width` is its size in the inflexible form. */
  length(length: number, width: 2 | 4): void {
    if (this.flexible) this.unsignedVarint(length + 1);
    else if (width === 2) this.int16(length);
    else this.int32(length);
  }

  text(text: string, length: number, encoding: "utf8" | "hex"): void {
    this.#reserve(length);
    const end = this.#position + length;
    const written = this.#chunk.write(text, this.#position, length, encoding);
    if (written !== length) throw new RangeError(`${JSON.stringify(text)} is not ${length} bytes of ${encoding}.`);
    this.#position = end;
  }

  /** The caller must leave `bytes` unchanged until the message has been sent. */
  raw(bytes: Buffer): void {
    if (bytes.length >= minSharedBytes) {
      this.#cut();
      this.#parts.push(bytes);
    } else {
      this.#reserve(bytes.length);
      this.#chunk.set(bytes, this.#position);
      this.#position += bytes.length;
    }
  }

  finish(): Buffer[] {
    this.#cut();
    return this.#parts;
  }

  #reserve(length: number): void {
    if (this.#position + length <= this.#chunk.length) return;
    this.#cut();
    this.#chunk = Buffer.allocUnsafe(Math.max(length, Math.min(this.#chunk.length * 4, maxChunkBytes)));
    this.#start = 0;
    this.#position = 0;
  }

  #cut(): void {
    if (this.#position > this.#start) this.#parts.push(this.#chunk.subarray(this.#start, this.#position));
    this.#start = this.#position;
  }
}

export function totalBytes(buffers: readonly Buffer[]): number {
  let total = 0;
  for (const buffer of buffers) total += buffer.length;
  return total;
}
