/** The bytes that a connection has received and not yet used. A message is copied only if it spans two chunks. */
export class Inbox {
  #chunk: Buffer = Buffer.alloc(0);
  #position = 0;
  #partial: Buffer | undefined;
  #filledBytes = 0;

  /** Whether nothing is held, not even part of a message. */
  get isEmpty(): boolean {
    return this.#position === this.#chunk.length && this.#partial === undefined;
  }

  /** What is held beyond any part of a message that `take` has begun. */
  get unread(): Buffer {
    return this.#chunk.subarray(this.#position);
  }

  push(chunk: Buffer): void {
    this.#chunk = this.#position === this.#chunk.length ? chunk : Buffer.concat([this.unread, chunk]);
    this.#position = 0;
  }

  skip(length: number): void {
    this.#position += length;
  }

  /** The next `length` bytes. If they are not all here yet, ask again for the same length after the next `push`. */
  take(length: number): Buffer | undefined {
    if (this.#partial === undefined && this.#position + length <= this.#chunk.length) {
      this.#position += length;
      return this.#chunk.subarray(this.#position - length, this.#position);
    }
    const message = this.#partial ?? Buffer.allocUnsafeSlow(length);
    const copiedBytes = this.#chunk.copy(message, this.#filledBytes, this.#position);
    this.#position += copiedBytes;
    this.#filledBytes += copiedBytes;
    const whole = this.#filledBytes === length;
    this.#partial = whole ? undefined : message;
    if (whole) this.#filledBytes = 0;
    return whole ? message : undefined;
  }
}
