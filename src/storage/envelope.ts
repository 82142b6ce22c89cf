import type { ZodType } from "zod";
import { crc32c } from "../records/checksum.js";

/** What a small file holds. The checksum covers it, so that one kind is never read as another. */
export type EnvelopeKind = "node" | "stop" | "ckpt" | "indx" | "prod";

/** The text `CRC KIND LENGTH\n`, with both numbers as eight hex digits. */
const headerBytes = 23;

const hex = (value: number): string => value.toString(16).padStart(8, "0");

export function seal(kind: EnvelopeKind, payload: Buffer): Buffer {
  const label = Buffer.from(` ${kind} ${hex(payload.length)}\n`);
  return Buffer.concat([Buffer.from(hex(crc32c(payload, crc32c(label)))), label, payload]);
}

/** The payload of the envelope with which `bytes` begin, or undefined if that is damaged. */
export function unseal(kind: EnvelopeKind, bytes: Buffer | undefined): Buffer | undefined {
  if (bytes === undefined || bytes.toString("latin1", 9, 13) !== kind) return undefined;
  const end = headerBytes + Number.parseInt(bytes.toString("latin1", 14, 22), 16);
  if (!(end >= headerBytes && end <= bytes.length)) return undefined;
  if (hex(crc32c(bytes.subarray(8, end))) !== bytes.toString("latin1", 0, 8)) return undefined;
  return bytes.subarray(headerBytes, end);
}

export function sealJson(kind: EnvelopeKind, value: unknown): Buffer {
  return seal(kind, Buffer.from(`${JSON.stringify(value)}\n`));
}

/** Undefined also if the checksum is right and the shape is not: it proves only that the bytes are as their writer left them. */
export function unsealJson<T>(kind: EnvelopeKind, bytes: Buffer | undefined, shape: ZodType<T>): T | undefined {
  const payload = unseal(kind, bytes);
  if (payload === undefined) return undefined;
  let value: unknown;
  try {
    value = JSON.parse(payload.toString());
  } catch {
    return undefined;
  }
  // Not the parser's copy, which would silently lack any field that the shape does not name.
  return shape.safeParse(value).success ? (value as T) : undefined;
}

/** Reads a file that holds the same envelope twice, as those do that nothing else could rebuild. */
export function unsealEitherCopy<T>(kind: EnvelopeKind, bytes: Buffer | undefined, shape: ZodType<T>): T | undefined {
  return unsealJson(kind, bytes, shape) ?? unsealJson(kind, bytes?.subarray(bytes.length >> 1), shape);
}
