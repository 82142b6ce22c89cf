/** Bytes that are not the message that they claim to be. */
export class MalformedMessage extends Error {
  override readonly name = "MalformedMessage";
  /** The fields around the fault, outermost first. */
  readonly path: string[] = [];

  get detail(): string {
    return this.path.length === 0 ? this.message : `${this.path.join(".")}: ${this.message}`;
  }
}

/** Which form of a message is being read or written. */
export interface Dialect {
  readonly version: number;
  /** Lengths are varints, and structures end in tagged fields. */
  readonly flexible: boolean;
}

/** A cursor over one frame. Nothing that it reads can make it pass the frame's end or allocate beyond its limit. */
export class Reader implements Dialect {
  readonly version: number;
  readonly flexible: boolean;
  readonly #bytes: Buffer;
  readonly #maxElements: number;
  #position = 0;
  #end: number;
  #elements = 0;

  constructor(bytes: Buffer, { version, flexible }: Dialect, maxElements = Number.POSITIVE_INFINITY) {
    this.version = version;
    this.flexible = flexible;
    this.#bytes = bytes;
    this.#end = bytes.length;
    this.#maxElements = maxElements;
  }

  get remaining(): number {
    return this.#end - this.#position;
  }

  /** How many array elements and tagged fields have been announced so far. */
  get elements(): number {
    return this.#elements;
  }

  int8(): number {
    return this.#bytes.readInt8(this.#take(1));
  }

  int16(): number {
    return this.#bytes.readInt16BE(this.#take(2));
  }

  int32(): number {
    return this.#bytes.readInt32BE(this.#take(4));
  }

  /** Rounded if it is not a safe integer. */
  int64(): number {
    const at = this.#take(8);
    return this.#bytes.readInt32BE(at) * 2 ** 32 + this.#bytes.readUInt32BE(at + 4);
  }

  unsignedVarint(): number {
    let value = 0;
    for (let scale = 1; scale <= 2 ** 28; scale *= 128) {
      const byte = this.#bytes.readUInt8(this.#take(1));
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
    throw new MalformedMessage("a varint runs past five bytes");
  }

  /** The length of a string, of bytes or of an array; -1 for null. `width` is its size in the inflexible form. */
  length(width: 2 | 4): number {
    if (this.flexible) return this.unsignedVarint() - 1;
    const length = width === 2 ? this.int16() : this.int32();
    if (length < -1) throw new MalformedMessage(`a length is ${length}`);
    return length;
  }

  text(length: number, encoding: "utf8" | "hex"): string {
    const at = this.#take(length);
    return this.#bytes.toString(encoding, at, at + length);
  }

  /** Shares the frame's memory. */
  view(length: number): Buffer {
    const at = this.#take(length);
    return this.#bytes.subarray(at, at + length);
  }

  /** To be called before `count` elements are read. Each takes at least a byte on the wire, but far more in memory. */
  expectElements(count: number): void {
    if (count > this.remaining) {
      throw new MalformedMessage(`${count} elements cannot fit in the ${this.remaining} bytes that remain`);
    }
    this.#elements += count;
    if (this.#elements > this.#maxElements) {
      throw new MalformedMessage(`the message holds more than ${this.#maxElements} elements`);
    }
  }

  /** Lets `read` see only the next `length` bytes, and then moves past them. */
  within(length: number, read: () => void): void {
    const outerEnd = this.#end;
    this.#position = this.#take(length);
    this.#end = this.#position + length;
    read();
    this.#position = this.#end;
    this.#end = outerEnd;
  }

  #take(length: number): number {
    if (length > this.remaining) {
      throw new MalformedMessage(`it needs ${length} bytes and only ${this.remaining} remain`);
    }
    const at = this.#position;
    this.#position += length;
    return at;
  }
}
