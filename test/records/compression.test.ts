import { createRequire } from "node:module";
import fc from "fast-check";
import { compressFrameSync } from "lz4-napi";
import { describe, expect, test } from "vitest";
import { hasCode } from "../../src/platform/errors.js";
import { compress, decompress } from "../../src/records/compression.js";
import { anyEdits, applyEdits } from "./batches.js";

const MiB = 1024 * 1024;
const text = Buffer.from(Array.from({ length: 300 }, (_, index) => `record ${index * index}`).join());

describe.each(["gzip", "snappy", "lz4", "zstd"] as const)("%s", (codec) => {
  test.each([text.length, 5 * MiB])("%d bytes pass a limit of that size and no lower one", (sizeBytes) => {
    const plain = Buffer.alloc(sizeBytes, text);
    const packed = compress(codec, plain);
    expect(decompress(codec, packed, sizeBytes).equals(plain)).toBe(true);
    expect(() => decompress(codec, packed, sizeBytes - 1)).toThrow(/^BATCH_TOO_LARGE/);
  });

  test("a stream that is cut short is refused", () => {
    const packed = compress(codec, text);
    for (const length of [1, 5, 9, packed.length >> 1, packed.length - 1]) {
      expect(() => decompress(codec, packed.subarray(0, length), MiB)).toThrow(/^INVALID_BATCH/);
    }
  });

  test("arbitrary and mutated bytes give a bounded result or a code, and do the codec no harm", () => {
    const packed = compress(codec, text);
    const input = fc.oneof(
      fc.tuple(fc.nat(12), fc.uint8Array()).map(([kept, noise]) => Buffer.concat([packed.subarray(0, kept), noise])),
      anyEdits.map((edits) => applyEdits(Buffer.from(packed), edits)),
    );
    fc.assert(
      fc.property(input, (bytes) => {
        try {
          return decompress(codec, bytes, 2 * text.length).length <= 2 * text.length;
        } catch (error) {
          return hasCode(error, "INVALID_BATCH", "BATCH_TOO_LARGE");
        }
      }),
      { seed: 4, numRuns: 1500 },
    );
    expect(decompress(codec, packed, MiB).equals(text)).toBe(true);
  });
});

function xerial(blocks: Buffer[]): Buffer {
  const sized = blocks.flatMap((block) => [Buffer.from(block.length.toString(16).padStart(8, "0"), "hex"), block]);
  return Buffer.concat([Buffer.from("82534e41505059000000000100000001", "hex"), ...sized]);
}

/** A frame that does not state its size, of blocks that each repeat one byte 128 Ki times. */
function unsizedZstd(blockCount: number): Buffer {
  return Buffer.from(`28b52ffd0058${"02001078".repeat(blockCount - 1)}03001078`, "hex");
}

test("xerial blocks are joined, and count together towards the limit", () => {
  const stream = xerial([compress("snappy", text), compress("snappy", text)]);
  expect(decompress("snappy", stream, MiB).equals(Buffer.concat([text, text]))).toBe(true);
  expect(() => decompress("snappy", stream, 2 * text.length - 1)).toThrow(/^BATCH_TOO_LARGE/);
  fc.assert(
    fc.property(anyEdits, fc.nat(stream.length), (edits, length) => {
      try {
        return decompress("snappy", applyEdits(Buffer.from(stream), edits, 8).subarray(0, length), MiB).length <= MiB;
      } catch (error) {
        return hasCode(error, "INVALID_BATCH", "BATCH_TOO_LARGE");
      }
    }),
    { seed: 5, numRuns: 300 },
  );
});

test("a zstd frame need not state its size", () => {
  expect(decompress("zstd", unsizedZstd(8), MiB).equals(Buffer.alloc(MiB, "x"))).toBe(true);
});

test("an lz4 frame may carry checksums, but nothing may follow it", () => {
  const frame = compressFrameSync(text, { blockChecksums: true, contentChecksum: true });
  expect(decompress("lz4", frame, MiB).equals(text)).toBe(true);
  expect(() => decompress("lz4", Buffer.concat([frame, frame]), MiB)).toThrow(/^INVALID_BATCH/);
});

test("bombs of gigabytes are refused", () => {
  const repeated = (part: Buffer, count: number): Buffer => Buffer.alloc(part.length * count, part);
  const lz4 = compress("lz4", Buffer.alloc(4 * MiB));
  const bombs = [
    ["gzip", repeated(compress("gzip", Buffer.alloc(MiB)), 8192)],
    ["snappy", Buffer.from("ffffffff0f00", "hex")],
    ["snappy", xerial([Buffer.from("ffffffff0f00", "hex")])],
    ["lz4", Buffer.concat([lz4.subarray(0, 7), repeated(lz4.subarray(7, -4), 512), lz4.subarray(-4)])],
    ["zstd", unsizedZstd(100_000)],
    ["zstd", repeated(compress("zstd", Buffer.alloc(MiB)), 8192)],
  ] as const;
  for (const [codec, bomb] of bombs) expect(() => decompress(codec, bomb, 8 * MiB)).toThrow(/^BATCH_TOO_LARGE/);
});

test("an application can use the zstd package beside us", async () => {
  const packed = compress("zstd", text);
  const theirs = createRequire(import.meta.url)("@bokuweb/zstd-wasm");
  await theirs.init();
  expect(text.equals(theirs.decompress(packed))).toBe(true);
  expect(decompress("zstd", Buffer.from(theirs.compress(text)), MiB).equals(text)).toBe(true);
});
