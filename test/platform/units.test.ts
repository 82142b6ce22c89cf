import fc from "fast-check";
import { expect, test } from "vitest";
import { formatBytes, formatDuration, parseBytes, parseDurationMs } from "../../src/platform/units.js";

test.each([
  ["500ms", 500],
  ["2s", 2000],
  ["1.001s", 1001],
  ["1.5h", 5_400_000],
  ["7D", 604_800_000],
  ["5m", 300_000],
  ["2 Minutes", 120_000],
  ["1_000", 1000],
  ["0", 0],
  ["\u00a0 3\u202fS\t", 3000],
])("%j is %d ms", (text, expected) => {
  expect(parseDurationMs(text)).toBe(expected);
});

test.each([
  ["10 MiB", 10_485_760],
  ["10MB", 10_000_000],
  ["10mb", 10_000_000],
  ["1.5kib", 1536],
  ["2Gi", 2 ** 31],
  ["512 B", 512],
  ["10\u00a0KB", 10_000],
  ["9007199254740991", Number.MAX_SAFE_INTEGER],
])("%j is %d bytes", (text, expected) => {
  expect(parseBytes(text)).toBe(expected);
});

test.each([
  "",
  " ",
  "1,5",
  "1,000",
  "1.000",
  "1 000",
  "-1",
  "1e3",
  "0x10",
  "_1",
  "1__0",
  "1.",
  "1M",
  "9007199254740992",
])("%j is neither a duration nor a size", (text) => {
  expect([parseDurationMs(text), parseBytes(text)]).toEqual([undefined, undefined]);
});

test("units that are ambiguous, of the other kind, or that would round to zero are refused", () => {
  for (const text of ["10k", "10Mb", "1.5B", "2s", "9000000 TiB"]) expect(parseBytes(text), text).toBeUndefined();
  for (const text of ["0.5ms", "0.0001s", "1y", "10MB"]) expect(parseDurationMs(text), text).toBeUndefined();
});

test("amounts are written for people, and durations read back", () => {
  expect([0, 250, 1500, 90_000, 120_000, 604_800_000].map(formatDuration).join()).toBe("0ms,250ms,1.5s,90s,2m,7d");
  expect([0, 512, 1536, 2 ** 26].map(formatBytes).join()).toBe("0 B,512 B,1.5 KiB,64 MiB");
  fc.assert(
    fc.property(fc.nat(), (ms) => parseDurationMs(formatDuration(ms)) === ms),
    { seed: 1, numRuns: 500 },
  );
});
