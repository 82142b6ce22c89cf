import { TidemarkError } from "./errors.js";

export interface DetectedEncoding {
  readonly encoding: string;
  /** The length of the byte-order mark, which is no part of the text. 0 if there is none. */
  readonly markBytes: number;
}

/** Text, or undefined if the bytes are not valid in the decoder's encoding. */
export type StrictDecoder = (bytes: Uint8Array) => string | undefined;

// UTF-32LE comes first because its mark begins with that of UTF-16LE.
const byteOrderMarks: readonly (readonly [string, readonly number[]])[] = [
  ["utf-32le", [0xff, 0xfe, 0, 0]],
  ["utf-32be", [0, 0, 0xfe, 0xff]],
  ["utf-8", [0xef, 0xbb, 0xbf]],
  ["utf-16le", [0xff, 0xfe]],
  ["utf-16be", [0xfe, 0xff]],
];

const sampleBytes = 4096;

/** What the first bytes of a text show it to be. Code pages cannot be told apart, so the fallback is always UTF-8. */
export function detectEncoding(head: Uint8Array): DetectedEncoding {
  for (const [encoding, mark] of byteOrderMarks) {
    if (mark.every((byte, index) => head[index] === byte)) return { encoding, markBytes: mark.length };
  }
  const sample = head.subarray(0, sampleBytes);
  const unmarked = ["utf-16le", "utf-16be"].find((encoding) => readsAsUtf16(sample, encoding === "utf-16le"));
  return { encoding: unmarked ?? "utf-8", markBytes: 0 };
}

/** Nearly any bytes decode as UTF-16, so a stray zero must not be enough to turn a file into Chinese. */
function readsAsUtf16(sample: Uint8Array, littleEndian: boolean): boolean {
  const view = new DataView(sample.buffer, sample.byteOffset, sample.byteLength);
  const units = Math.floor(sample.length / 2);
  let latin = 0;
  let lineBreaks = 0;
  for (let index = 0; index < units; index++) {
    const unit = view.getUint16(index * 2, littleEndian);
    if (isBinaryControl(unit)) return false;
    if (unit === 0x0a || unit === 0x0d) lineBreaks++;
    if (unit < 0x100) latin++;
  }
  // A zero beside an ordinary line break looks just like a UTF-16 one, so a break alone proves nothing.
  return latin > units / 2 || (lineBreaks > 0 && !readsAsBytewiseText(sample));
}

/** Whether the sample, but for its zeros, would pass for UTF-8 or for Latin text in a code page. */
function readsAsBytewiseText(sample: Uint8Array): boolean {
  const bytes = sample.filter((byte) => byte !== 0);
  if (bytes.some(isBinaryControl)) return false;
  const isUtf8 = !new TextDecoder().decode(bytes, { stream: true }).includes("\ufffd");
  return isUtf8 || bytes.filter((byte) => byte < 0x80).length > 0.85 * bytes.length;
}

/** Text has tabs, line breaks and perhaps colour codes, but no other control characters. */
function isBinaryControl(unit: number): boolean {
  return unit < 0x20 && ![0x09, 0x0a, 0x0d, 0x1b].includes(unit);
}

/** The standard name for a label such as "latin1" or "UTF-16", or undefined if it is not an encoding that Node reads. */
export function encodingNamed(label: string): string | undefined {
  const name = label.trim().toLowerCase();
  if (name === "utf-32le" || name === "utf-32be") return name;
  try {
    return new TextDecoder(name.replace(/^utf16/, "utf-16")).encoding;
  } catch {
    return undefined;
  }
}

/** A decoder that never substitutes a character, and leaves a byte-order mark in place. */
export function strictDecoder(encoding: string): StrictDecoder {
  if (encoding.startsWith("utf-32")) return (bytes) => decodeUtf32(bytes, encoding === "utf-32le");
  const create = () => new TextDecoder(encoding, { fatal: true, ignoreBOM: true });
  let decoder = create();
  return (bytes) => {
    try {
      // Unless it streams, Node 20 reads windows-1252 as Latin-1 and turns "€" into a control character.
      return decoder.decode(bytes, { stream: true }) + decoder.decode();
    } catch {
      decoder = create();
      return undefined;
    }
  };
}

function decodeUtf32(bytes: Uint8Array, littleEndian: boolean): string | undefined {
  if (bytes.length % 4 !== 0) return undefined;
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  let text = "";
  for (let position = 0; position < bytes.length; position += 4) {
    const point = view.getUint32(position, littleEndian);
    if (point > 0x10ffff || (point >= 0xd800 && point <= 0xdfff)) return undefined;
    text += String.fromCodePoint(point);
  }
  return text;
}

/**
 * A whole configuration file as text, without its byte-order mark and with every line break as "\n".
 * Throws INVALID_SETTING, naming `source` and the first bad line, unless the file is Unicode text.
 */
export function decodeText(bytes: Uint8Array, source: string): string {
  const { encoding, markBytes } = detectEncoding(bytes);
  const body = bytes.subarray(markBytes);
  const text = strictDecoder(encoding)(body);
  if (text !== undefined && !text.includes("\0")) return text.replace(/\r\n?/g, "\n");

  const lenient = text ?? (encoding.startsWith("utf-32") ? "\0" : new TextDecoder(encoding).decode(body));
  const line = lenient.split(/\r\n?|\n/).findIndex((each) => each.includes("\0") || each.includes("\ufffd")) + 1;
  throw new TidemarkError(
    "INVALID_SETTING",
    `${source}, line ${line}, is not ${encoding.toUpperCase()} text. Save the file as UTF-8.`,
  );
}
