import { defined } from "../platform/assert.js";
import { messageOf } from "../platform/errors.js";
import { crc32c } from "../records/checksum.js";
import type { Codec } from "./method.js";
import { LinkProblem } from "./problem.js";

export const frameKinds = { hello: 1, refusal: 2, notice: 3, call: 4, reply: 5, failure: 6, ping: 7, ack: 8 } as const;

export const maxFrameBytes = 128 * 1024 * 1024;

/** Big-endian. The checksum covers the rest of the prefix and the header; batches in the payload carry their own. */
const fieldAt = { checksum: 0, kind: 4, methodId: 6, callId: 8, headerBytes: 12, payloadBytes: 16 } as const;
export const prefixBytes = 20;

const noBytes = Buffer.alloc(0);

export interface Frame {
  readonly kind: number;
  readonly methodId: number;
  readonly callId: number;
  readonly header: Buffer;
  readonly payload: Buffer;
}

export interface EncodedFrame {
  readonly buffers: readonly Buffer[];
  readonly sizeBytes: number;
}

export interface FrameParts {
  readonly kind: number;
  readonly methodId?: number;
  readonly callId?: number;
  readonly header?: Buffer;
  readonly payload?: readonly Buffer[] | undefined;
}

/** The payload's buffers are passed on as they are. The caller compares `sizeBytes` with `maxFrameBytes`. */
export function encodeFrame({ kind, methodId = 0, callId = 0, header = noBytes, payload }: FrameParts): EncodedFrame {
  const head = Buffer.allocUnsafe(prefixBytes + header.length);
  const buffers: Buffer[] = [head];
  let payloadBytes = 0;
  for (const part of payload ?? []) {
    buffers.push(part);
    payloadBytes += part.length;
  }
  head.writeUInt16BE(kind, fieldAt.kind);
  head.writeUInt16BE(methodId, fieldAt.methodId);
  head.writeUInt32BE(callId, fieldAt.callId);
  head.writeUInt32BE(header.length, fieldAt.headerBytes);
  head.writeUInt32BE(Math.min(payloadBytes, maxFrameBytes), fieldAt.payloadBytes);
  head.set(header, prefixBytes);
  head.writeUInt32BE(crc32c(head.subarray(fieldAt.kind)), fieldAt.checksum);
  return { buffers, sizeBytes: head.length + payloadBytes };
}

export function decodeHeader<Message>(codec: Codec<Message>, frame: Frame): Message {
  try {
    return codec.decode(frame.header);
  } catch (error) {
    // Not `rethrowBug`: whatever a decoder throws, the bytes made it.
    const what = `a frame of kind ${frame.kind} for method ${frame.methodId}`;
    throw new LinkProblem("bad-frame", `the header of ${what} does not decode: ${messageOf(error)}`);
  }
}

/** Cuts a byte stream into frames. It holds only bytes that have arrived, whatever size a frame claims. */
export class FrameReader {
  readonly #chunks: Buffer[] = [];
  /** Into the first chunk. */
  #position = 0;
  #bufferedBytes = 0;
  /** The prefix and header of the frame whose payload is awaited. */
  #head: Buffer | undefined;

  get isMidFrame(): boolean {
    return this.#head !== undefined || this.#bufferedBytes > 0;
  }

  push(chunk: Buffer): void {
    if (chunk.length === 0) return;
    this.#chunks.push(chunk);
    this.#bufferedBytes += chunk.length;
  }

  /** The next frame, once it is whole. Throws `LinkProblem`, after which the stream is beyond use. */
  next(limitBytes: number): Frame | undefined {
    this.#head ??= this.#takeHead(limitBytes);
    const head = this.#head;
    if (head === undefined) return undefined;
    const payloadBytes = head.readUInt32BE(fieldAt.payloadBytes);
    if (this.#bufferedBytes < payloadBytes) return undefined;
    this.#head = undefined;
    return {
      kind: head.readUInt16BE(fieldAt.kind),
      methodId: head.readUInt16BE(fieldAt.methodId),
      callId: head.readUInt32BE(fieldAt.callId),
      header: head.subarray(prefixBytes),
      payload: payloadBytes === 0 ? noBytes : this.#takePayload(payloadBytes),
    };
  }

  #takeHead(limitBytes: number): Buffer | undefined {
    if (this.#bufferedBytes < prefixBytes) return undefined;
    if (this.#first().length - this.#position < prefixBytes) this.#joinPrefix();
    const first = this.#first();
    const headBytes = prefixBytes + first.readUInt32BE(this.#position + fieldAt.headerBytes);
    const sizeBytes = headBytes + first.readUInt32BE(this.#position + fieldAt.payloadBytes);
    if (sizeBytes > limitBytes) {
      throw new LinkProblem("bad-frame", `a frame claims ${sizeBytes} bytes and the limit is ${limitBytes}`);
    }
    if (this.#bufferedBytes < headBytes) return undefined;
    const head = this.#view(headBytes) ?? this.#copyInto(Buffer.allocUnsafe(headBytes));
    if (head.readUInt32BE(fieldAt.checksum) !== crc32c(head.subarray(fieldAt.kind))) {
      throw new LinkProblem("bad-frame", "a frame's checksum does not match its bytes");
    }
    return head;
  }

  #takePayload(length: number): Buffer {
    // A payload may be cached for long, and a view of a much larger chunk would keep all of it.
    const view = length * 2 >= this.#first().length ? this.#view(length) : undefined;
    return view ?? this.#copyInto(Buffer.allocUnsafeSlow(length));
  }

  /** Makes a prefix that straddles chunks the first chunk. */
  #joinPrefix(): void {
    const prefix = this.#copyInto(Buffer.allocUnsafe(prefixBytes));
    if (this.#position > 0) this.#chunks[0] = this.#first().subarray(this.#position);
    this.#position = 0;
    this.#chunks.unshift(prefix);
    this.#bufferedBytes += prefixBytes;
  }

  /** Takes the next bytes without a copy, if one chunk has them all. */
  #view(length: number): Buffer | undefined {
    const first = this.#first();
    if (first.length - this.#position < length) return undefined;
    const view = first.subarray(this.#position, this.#position + length);
    this.#advance(length);
    return view;
  }

  #copyInto(target: Buffer): Buffer {
    for (let filled = 0; filled < target.length; ) {
      const copied = this.#first().copy(target, filled, this.#position);
      this.#advance(copied);
      filled += copied;
    }
    return target;
  }

  #advance(length: number): void {
    this.#bufferedBytes -= length;
    this.#position += length;
    if (this.#position < this.#first().length) return;
    this.#chunks.shift();
    this.#position = 0;
  }

  #first(): Buffer {
    return defined(this.#chunks[0], "a buffered chunk");
  }
}
