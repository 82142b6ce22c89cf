import { isUtf8 } from "node:buffer";
import { detectEncoding, type StrictDecoder, strictDecoder } from "../platform/text-encoding.js";
import { badLine, lineTooLong } from "./input-error.js";

export interface LineOptions {
  /** Split at LF and change nothing. Otherwise lines are decoded, LF, CRLF and CR end them, and blank ones are left out. */
  readonly raw: boolean;
  /** The encoding of input without a byte-order mark. By default UTF-8, or UTF-16 if it plainly is. */
  readonly encoding: string | undefined;
  /** Bounds what is held while a line's end has not arrived. */
  readonly maxLineBytes: number;
}

export interface Line {
  /** From 1, blank lines included, as an editor counts. */
  readonly number: number;
  /** UTF-8 unless raw, without the line break. */
  readonly bytes: Buffer;
}

const lf = 0x0a;
const cr = 0x0d;
const utf8Mark = Buffer.from("\ufeff");
/** How much of a first line without an end is enough to tell its encoding. */
const detectionBytes = 4096;

/** Turns chunks of bytes into lines as soon as each is whole. It throws at the first bad line, after all before it. */
export class LineReader {
  readonly #options: LineOptions;
  #text: TextFormat | undefined;
  /** The start of a line whose end has not arrived. */
  #held: Buffer[] = [];
  #heldBytes = 0;
  /** Bytes that cannot be looked at yet: half a code unit, or too little to tell the encoding. */
  #unread: Buffer = Buffer.alloc(0);
  #afterCr = false;
  #lines = 0;
  #blankLines = 0;

  constructor(options: LineOptions) {
    this.#options = options;
  }

  get blankLines(): number {
    return this.#blankLines;
  }

  *read(chunk: Buffer): Generator<Line> {
    this.#unread = this.#unread.length === 0 ? chunk : Buffer.concat([this.#unread, chunk]);
    if (this.#options.raw || this.#text !== undefined || canDetect(this.#unread)) yield* this.#split();
  }

  /** Yields the last line, if the input ended without a line break. */
  *end(): Generator<Line> {
    yield* this.#split();
    if (this.#heldBytes + this.#unread.length === 0) return;
    const line = this.#finish(this.#unread);
    if (line !== undefined) yield line;
  }

  *#split(): Generator<Line> {
    if (!this.#options.raw && this.#text === undefined) {
      const { encoding, markBytes } = detectEncoding(this.#unread);
      const stated = markBytes === 0 ? this.#options.encoding : undefined;
      this.#text = new TextFormat(stated ?? encoding, stated !== undefined);
      this.#unread = this.#unread.subarray(markBytes);
    }
    const text = this.#text;
    const unitBytes = text?.unitBytes ?? 1;
    const bytes = this.#unread.subarray(0, this.#unread.length - (this.#unread.length % unitBytes));
    this.#unread = this.#unread.subarray(bytes.length);

    let start = 0;
    for (;;) {
      const end = text === undefined ? bytes.indexOf(lf, start) : text.nextBreak(bytes, start);
      if (end === -1) break;
      const isCr = text?.unitAt(bytes, end) === cr;
      // The line went out at its CR, without waiting to see whether an LF would follow.
      const endsCrlf = this.#afterCr && !isCr && end === start && this.#heldBytes === 0;
      const line = endsCrlf ? undefined : this.#finish(bytes.subarray(start, end));
      this.#afterCr = isCr;
      start = end + unitBytes;
      if (line !== undefined) yield line;
    }
    if (start < bytes.length) this.#hold(bytes.subarray(start));
  }

  #hold(bytes: Buffer): void {
    this.#held.push(bytes);
    this.#heldBytes += bytes.length;
    const { maxLineBytes } = this.#options;
    if (this.#heldBytes > maxLineBytes * (this.#text?.unitBytes ?? 1)) throw lineTooLong(this.#lines + 1, maxLineBytes);
  }

  #finish(tail: Buffer): Line | undefined {
    const whole = this.#heldBytes === 0 ? tail : Buffer.concat([...this.#held, tail]);
    this.#held = [];
    this.#heldBytes = 0;
    const number = ++this.#lines;
    if (this.#text === undefined) return { number, bytes: whole };

    const bytes = withoutMark(this.#text.toUtf8(whole, number));
    if (!bytes.every((byte) => byte === 0x20 || byte === 0x09)) return { number, bytes };
    this.#blankLines++;
    return undefined;
  }
}

/** A short first line must go out at once, but in UTF-16 and UTF-32 a break's own bytes may still be on their way. */
function canDetect(head: Buffer): boolean {
  if (head.length >= detectionBytes) return true;
  return head.length >= 2 && (head.includes(lf) || head.includes(cr)) && !(head.includes(0) && head.length % 2 === 1);
}

/** Files joined with `cat` carry their byte-order marks to the starts of later lines. */
function withoutMark(line: Buffer): Buffer {
  return line[0] === utf8Mark[0] && utf8Mark.equals(line.subarray(0, 3)) ? line.subarray(3) : line;
}

class TextFormat {
  readonly unitBytes: number;
  readonly #encoding: string;
  readonly #littleEndian: boolean;
  readonly #stated: boolean;
  readonly #decode: StrictDecoder;

  constructor(encoding: string, stated: boolean) {
    this.unitBytes = encoding.startsWith("utf-32") ? 4 : encoding.startsWith("utf-16") ? 2 : 1;
    this.#encoding = encoding;
    this.#littleEndian = encoding.endsWith("le");
    this.#stated = stated;
    this.#decode = strictDecoder(encoding);
  }

  unitAt(bytes: Buffer, position: number): number {
    return this.#littleEndian ? bytes.readUIntLE(position, this.unitBytes) : bytes.readUIntBE(position, this.unitBytes);
  }

  /** The position of the next CR or LF, or -1. */
  nextBreak(bytes: Buffer, from: number): number {
    const step = this.unitBytes;
    for (let position = from; position < bytes.length; position += step) {
      const unit = step === 1 ? bytes[position] : this.unitAt(bytes, position);
      if (unit === lf || unit === cr) return position;
    }
    return -1;
  }

  toUtf8(line: Buffer, number: number): Buffer {
    const bytes = this.#transcode(line);
    // Zeros are valid UTF-8, but in practice they mean a binary file or an encoding that was guessed wrong.
    if (bytes !== undefined && (this.#stated || !bytes.includes(0))) return bytes;
    const problem = bytes === undefined ? `is not valid ${this.#encoding.toUpperCase()}` : "contains a zero byte";
    throw badLine(
      number,
      `${problem}. Name the input's encoding with --encoding (such as windows-1252, shift_jis or utf-16le), ` +
        "or keep its bytes as they are with --raw.",
    );
  }

  #transcode(line: Buffer): Buffer | undefined {
    if (this.#encoding === "utf-8") return isUtf8(line) ? line : undefined;
    const text = this.#decode(line);
    return text === undefined ? undefined : Buffer.from(text);
  }
}
