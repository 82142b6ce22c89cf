import { messageOf, TidemarkError } from "../../platform/errors.js";
import { limits } from "./limits.js";

/** The numbers of a message's fields that hold messages, each with its own nesting. */
export interface Nesting {
  readonly [fieldNumber: number]: Nesting;
}

interface Decoder<Request> {
  readonly path: string;
  readonly requestDeserialize: (bytes: Buffer) => Request;
}

/**
 * Decodes a request, unless that would cost far more than its bytes: an empty record takes two bytes, so one large
 * message could become millions of objects. Only a method that gives its `nesting` may have large requests.
 */
export function decodeRequest<Request>(method: Decoder<Request>, bytes: Buffer, nesting?: Nesting): Request {
  if (nesting === undefined && bytes.length > limits.smallRequestBytes) {
    throw new TidemarkError(
      "INVALID_REQUEST",
      `The request to ${method.path} has ${bytes.length} bytes, and the limit is ${limits.smallRequestBytes}.`,
    );
  }
  try {
    if (nesting === undefined || countMessages(bytes, nesting) <= maxMessages) return method.requestDeserialize(bytes);
  } catch (error) {
    // Whatever the decoder throws, its cause is in the bytes.
    throw new TidemarkError(
      "INVALID_REQUEST",
      `The request to ${method.path} is not the message that proto/tidemark/v1 defines: ${messageOf(error)}.`,
    );
  }
  throw tooManyItems();
}

/** Twice the limit, so that a request which is just over it is still decoded, and on a stream fails alone. */
const maxMessages = 2 * limits.itemsPerProduce;

export function tooManyItems(): TidemarkError {
  return new TidemarkError(
    "BATCH_TOO_LARGE",
    `The request has over ${limits.itemsPerProduce} records and headers. Send them in several requests.`,
  );
}

const wireTypes = { varint: 0, fixed64: 1, delimited: 2, fixed32: 5 } as const;

/** Counts nested messages without building them, and stops once there are too many. */
function countMessages(bytes: Buffer, outermost: Nesting): number {
  let position = 0;
  let count = 0;

  const varint = (): number => {
    let value = 0;
    for (let scale = 1; ; scale *= 128) {
      const byte = bytes.readUInt8(position++);
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
  };

  const walk = (end: number, nesting: Nesting): void => {
    while (position < end && count <= maxMessages) {
      const tag = varint();
      const wireType = tag & 7;
      const nested = nesting[tag >>> 3];
      if (wireType === wireTypes.delimited) {
        const fieldEnd = varint() + position;
        if (!(fieldEnd <= end)) throw new RangeError(`field ${tag >>> 3} runs past the end of its message`);
        if (nested !== undefined) {
          count++;
          walk(fieldEnd, nested);
        }
        position = fieldEnd;
      } else if (nested !== undefined) throw new RangeError(`field ${tag >>> 3} should hold a message`);
      else if (wireType === wireTypes.varint) varint();
      else if (wireType === wireTypes.fixed64) position += 8;
      else if (wireType === wireTypes.fixed32) position += 4;
      else throw new RangeError(`field ${tag >>> 3} has wire type ${wireType}`);
    }
  };

  walk(bytes.length, outermost);
  return count;
}

/** Looks up an enum's value. One that a later release added is decoded as its number, and must not pass for a default. */
export function enumValue<Name extends string, Value>(
  field: string,
  name: Name,
  values: Readonly<Record<Name, Value>>,
): Value {
  if (Object.hasOwn(values, name)) return values[name];
  throw new TidemarkError("INVALID_REQUEST", `${field} is ${name}; use one of ${Object.keys(values).join(", ")}.`);
}
