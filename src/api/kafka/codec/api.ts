import type { Decoded, Encodable, Field, Fields } from "./field.js";
import { type Dialect, MalformedMessage, Reader } from "./reader.js";
import { readTags, struct } from "./structures.js";
import { totalBytes, Writer } from "./writer.js";

// An API's declaration, and its whole messages. A frame is a message after its length, which is four bytes.

export interface Api<Request extends Fields = Fields, Response extends Fields = Fields> {
  readonly key: number;
  /** As Kafka's protocol guide has it. */
  readonly name: string;
  /** The first and the last that are advertised. */
  readonly versions: readonly [min: number, max: number];
  /** Absent if no version is flexible. */
  readonly flexibleFrom?: number;
  readonly request: Field<Decoded<Request>, Encodable<Request>>;
  readonly response: Field<Decoded<Response>, Encodable<Response>>;
}

/** A request as a handler gets it, and as a client gives it. */
export type RequestOf<A extends AnyApi> = A["request"]["types"]["out"];
export type RequestInput<A extends AnyApi> = A["request"]["types"]["in"];
/** A response as a handler gives it, and as a client gets it. */
export type ResponseOf<A extends AnyApi> = A["response"]["types"]["in"];
export type ResponseOutput<A extends AnyApi> = A["response"]["types"]["out"];

export type AnyApi = Omit<Api, "request" | "response"> & {
  readonly request: Field<unknown, unknown>;
  readonly response: Field<unknown, unknown>;
};

export interface RequestHeader {
  readonly version: number;
  readonly correlationId: number;
  readonly clientId: string | null;
}

export const sizePrefixBytes = 4;
/** Key, version and correlation id, which every version of every request begins with. */
export const requestPrefixBytes = 8;
const apiVersionsKey = 18;

export function defineApi<const Request extends Fields, const Response extends Fields>(
  declaration: Omit<Api, "request" | "response"> & { readonly request: Request; readonly response: Response },
): Api<Request, Response> {
  return { ...declaration, request: struct(declaration.request), response: struct(declaration.response) };
}

export function readRequestPrefix(message: Buffer): { key: number; version: number; correlationId: number } {
  return { key: message.readInt16BE(0), version: message.readInt16BE(2), correlationId: message.readInt32BE(4) };
}

/** Takes a frame less its length. Bytes after the last field are ignored, as Kafka ignores them. */
export function decodeRequest<A extends AnyApi>(
  api: A,
  message: Buffer,
  maxElements?: number,
): { header: RequestHeader; body: RequestOf<A>; elements: number } {
  if (message.length < requestPrefixBytes) throw new MalformedMessage("the header is cut short");
  const { version, correlationId } = readRequestPrefix(message);
  const reader = new Reader(message, dialectOf(api, version), maxElements);
  reader.view(requestPrefixBytes);
  // The client id keeps the old form in flexible versions, so that any broker can read it.
  const length = reader.int16();
  const clientId = length < 0 ? null : reader.text(length, "utf8");
  if (reader.flexible) readTags([], reader, {});
  const body = api.request.codec.read(reader);
  return { header: { version, correlationId, clientId }, body, elements: reader.elements };
}

/** Gives a whole frame. */
export function encodeRequest<A extends AnyApi>(api: A, header: RequestHeader, body: RequestInput<A>): Buffer[] {
  const { version, correlationId, clientId } = header;
  const writer = startFrame(dialectOf(api, version));
  writer.int16(api.key);
  writer.int16(version);
  writer.int32(correlationId);
  writer.int16(clientId === null ? -1 : Buffer.byteLength(clientId));
  writer.raw(Buffer.from(clientId ?? ""));
  if (writer.flexible) writer.unsignedVarint(0);
  api.request.codec.write(writer, body);
  return finishFrame(writer);
}

/** Takes a frame less its length. */
export function decodeResponse<A extends AnyApi>(
  api: A,
  version: number,
  message: Buffer,
): { correlationId: number; body: ResponseOutput<A> } {
  const reader = new Reader(message, dialectOf(api, version));
  const correlationId = reader.int32();
  if (hasResponseTags(api, reader)) readTags([], reader, {});
  const body = api.response.codec.read(reader);
  if (reader.remaining > 0) throw new MalformedMessage(`${reader.remaining} bytes follow the last field`);
  return { correlationId, body };
}

/** Gives a whole frame. */
export function encodeResponse<A extends AnyApi>(
  api: A,
  { version, correlationId }: Omit<RequestHeader, "clientId">,
  body: ResponseOf<A>,
): Buffer[] {
  const writer = startFrame(dialectOf(api, version));
  writer.int32(correlationId);
  if (hasResponseTags(api, writer)) writer.unsignedVarint(0);
  api.response.codec.write(writer, body);
  return finishFrame(writer);
}

function dialectOf({ flexibleFrom }: AnyApi, version: number): Dialect {
  return { version, flexible: flexibleFrom !== undefined && version >= flexibleFrom };
}

/** A client must be able to read the answer to ApiVersions before it knows which versions the broker has. */
function hasResponseTags(api: AnyApi, { flexible }: Dialect): boolean {
  return flexible && api.key !== apiVersionsKey;
}

function startFrame(dialect: Dialect): Writer {
  const writer = new Writer(dialect);
  writer.int32(0);
  return writer;
}

function finishFrame(writer: Writer): Buffer[] {
  const parts = writer.finish();
  parts[0]?.writeInt32BE(totalBytes(parts) - sizePrefixBytes);
  return parts;
}
