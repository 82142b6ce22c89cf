import { expect, test } from "vitest";
import { murmur2, partitionForKey } from "../../src/client/partitioner.js";

// The values that Kafka's own tests expect of its Java implementation.
test.each([
  ["21", -973932308],
  ["foobar", -790332482],
  ["a-little-bit-long-string", -985981536],
  ["a-little-bit-longer-string", -1486304829],
  ["lkjh234lh9fiuh90y23oiuhsafujhadof229phr9h19h89h8", -58897971],
  ["abc", 479470107],
])("murmur2 of %s is Kafka's", (text, hash) => {
  expect(murmur2(Buffer.from(text))).toBe(hash);
});

test("a negative hash loses its sign bit, as in Kafka, and is not negated", () => {
  expect(partitionForKey("foobar", 1000)).toBe((2 ** 31 - 790332482) % 1000);
});

test("a string and its UTF-8 bytes go to the same partition", () => {
  expect(partitionForKey("grüße", 97)).toBe(partitionForKey(new TextEncoder().encode("grüße"), 97));
});
