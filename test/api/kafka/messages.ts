import fc from "fast-check";
import type { AnyApi } from "../../../src/api/kafka/codec/api.js";
import type { AnyField } from "../../../src/api/kafka/codec/field.js";
import { handlers } from "../../../src/api/kafka/handlers.js";

// Random messages, made from the declarations.

export const everyVersion: readonly { api: AnyApi; version: number }[] = handlers.flatMap(({ api }) => {
  const [min, max] = api.versions;
  return Array.from({ length: max - min + 1 }, (_, index) => ({ api, version: min + index }));
});

function integer(bits: number): fc.Arbitrary<number> {
  const [min, max] = [-(2 ** (bits - 1)), 2 ** (bits - 1) - 1];
  return fc.oneof(fc.integer({ min: -3, max: 3 }), fc.constantFrom(min, max), fc.integer({ min, max }));
}

const someBytes = fc.oneof(
  fc.uint8Array({ minLength: 1 }).map((bytes) => Buffer.from(bytes)),
  fc.integer({ min: 1, max: 3000 }).map((length) => Buffer.alloc(length, length)),
);

const primitives: Record<string, fc.Arbitrary<unknown>> = {
  boolean: fc.boolean(),
  int8: integer(8),
  int16: integer(16),
  int32: integer(32),
  int64: fc.oneof(integer(53), fc.constant(2 ** 63)),
  uuid: fc.uint8Array({ minLength: 16, maxLength: 16 }).map((bytes) => Buffer.from(bytes).toString("hex")),
  string: fc.oneof(fc.constantFrom("t", "g", "", "__proto__", "x".repeat(300)), fc.string({ unit: "grapheme" })),
  bytes: fc.oneof(someBytes, fc.constant(Buffer.alloc(0))),
  records: fc.array(someBytes, { maxLength: 1 }),
};

/** Values as a reader gives them: a field that the version lacks has its default. */
export function anyValue(field: AnyField, version: number): fc.Arbitrary<unknown> {
  if (!field.isIn(version)) return fc.constant(field.fallback);
  const { kind, element, fields } = field.codec;
  let value = primitives[kind];
  if (element !== undefined) value = fc.array(anyValue(element, version), { maxLength: 3 });
  if (fields !== undefined) {
    const members = Object.entries(fields).map(([name, member]) => [name, anyValue(member, version)]);
    value = fc.record(Object.fromEntries(members), { noNullPrototype: true });
  }
  if (value === undefined) throw new Error(`No generator for ${kind}`);
  if (version >= field.traits.nullableSince) value = fc.option(value);
  return field.traits.tag === undefined ? value : fc.option(value, { nil: undefined });
}

/** KAFKA_FUZZ_SEED and KAFKA_FUZZ_SCALE give other and longer runs. */
export function fuzzing(numRuns: number): { seed: number; numRuns: number } {
  const { KAFKA_FUZZ_SEED = 1, KAFKA_FUZZ_SCALE = 1 } = process.env;
  return { seed: Number(KAFKA_FUZZ_SEED), numRuns: numRuns * Number(KAFKA_FUZZ_SCALE) };
}
