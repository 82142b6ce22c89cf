import fc from "fast-check";

// Input for decoders and for what stands behind them. Bytes alone seldom get past the first check, so most of it is a
// valid sample with one or two things wrong.

export const anyBytes = fc.uint8Array({ maxLength: 64 }).map((bytes) => Buffer.from(bytes));

/** The sample with a few bytes changed, cut short, or with bytes put in. */
export function alteredBytes(sample: Buffer): fc.Arbitrary<Buffer> {
  const position = fc.nat(Math.max(0, sample.length - 1));
  const changed = fc.array(fc.tuple(position, fc.nat(255)), { minLength: 1, maxLength: 3 }).map((changes) => {
    const bytes = Buffer.from(sample);
    for (const [at, value] of changes) bytes[at] = value;
    return bytes;
  });
  const lengthened = fc
    .tuple(fc.nat(sample.length), anyBytes)
    .map(([at, more]) => Buffer.concat([sample.subarray(0, at), more, sample.subarray(at)]));
  const shortened = position.map((at) => sample.subarray(0, at));
  return fc.oneof({ arbitrary: changed, weight: 3 }, shortened, lengthened);
}

const oddNumbers = [0, 1, 2, 3, 99, -1, -2, 2 ** 31 - 1, -(2 ** 31), 2 ** 32, 2 ** 53 - 1, 2 ** 62, -(2 ** 62)];
const oddStrings = [
  "",
  " ",
  "../x",
  "__proto__",
  "constructor",
  "a\0\n\u001b[2J",
  "é🌊",
  "-1",
  "1e99",
  "x".repeat(300),
];

/** A value that protobuf can put where `value` was. */
function ofSameType(value: unknown): fc.Arbitrary<unknown> {
  if (typeof value === "number") return fc.constantFrom(undefined, value - 1, value + 1, ...oddNumbers);
  if (typeof value === "string") return fc.constantFrom(undefined, ...oddStrings);
  if (typeof value === "boolean") return fc.constant(!value);
  if (Buffer.isBuffer(value)) return fc.oneof(anyBytes, alteredBytes(value));
  if (Array.isArray(value)) return fc.constantFrom([], [...value, ...value], Array(200).fill(value).flat());
  // The second kind matters where the object is a map.
  const renamed = (key: string): object => Object.fromEntries(Object.values(value ?? {}).map((each) => [key, each]));
  return fc.oneof(fc.constantFrom(undefined, {}), fc.constantFrom(...oddStrings).map(renamed));
}

function withOneChange(value: unknown, replace: (part: unknown) => fc.Arbitrary<unknown>): fc.Arbitrary<unknown> {
  if (typeof value !== "object" || value === null || Buffer.isBuffer(value)) return replace(value);
  const changes = Object.entries(value).map(([key, part]) =>
    fc
      .oneof(replace(part), { arbitrary: withOneChange(part, replace), weight: 3 })
      .map((next) => (Array.isArray(value) ? value.with(Number(key), next ?? part) : { ...value, [key]: next })),
  );
  return changes.length === 0 ? fc.constant(value) : fc.oneof(...changes.slice(0, 16));
}

/** The sample with one part, at any depth, missing or replaced by any JSON. */
export function alteredJson(sample: object): fc.Arbitrary<unknown> {
  return withOneChange(sample, (part) => fc.oneof(ofSameType(part), fc.jsonValue({ maxDepth: 2 })));
}

/** Any bytes, the encoded sample with damage, and well-formed messages with odd values in one or two fields. */
export function protobufLike<Message>(sample: Message, encode: (message: Message) => Buffer): fc.Arbitrary<Buffer> {
  const once = withOneChange(sample, ofSameType);
  const twice = once.chain((message) =>
    withOneChange(message, (part) => (part ? ofSameType(part) : fc.constant(part))),
  );
  const wellFormed = fc.oneof(once, twice).map((message) => encode(message as Message));
  return fc.oneof(anyBytes, alteredBytes(encode(sample)), { arbitrary: wellFormed, weight: 4 });
}
