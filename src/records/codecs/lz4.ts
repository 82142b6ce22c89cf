import { type CompressionCodec, onFirstUse, requireLibrary } from "./codec.js";

const frameMagic = 0x184d2204;
const flagBits = { dictionaryId: 0x01, contentChecksum: 0x04, contentSize: 0x08, blockChecksums: 0x10 } as const;
const storedBlockBit = 0x8000_0000;
const minMatchBytes = 4;

export const lz4: () => CompressionCodec = onFirstUse(() => {
  const library = requireLibrary("lz4-napi") as typeof import("lz4-napi");
  return {
    compress: (bytes) => library.compressFrameSync(bytes),
    decompress(bytes, maxBytes) {
      // The library takes no limit, and a frame need not state its size or be honest about it. So measure first.
      const sizeBytes = measureFrame(bytes);
      if (sizeBytes > maxBytes) return undefined;
      const output = library.decompressFrameSync(bytes);
      if (output.length !== sizeBytes) throw new Error(`the frame gave ${output.length} of its ${sizeBytes} bytes`);
      return output;
    },
  };
});

/** The decompressed size of exactly one frame. */
function measureFrame(frame: Buffer): number {
  if (frame.length < 7 || frame.readUInt32LE(0) !== frameMagic) throw new Error("there is no frame header");
  const flags = frame.readUInt8(4);
  const optional = (bit: number, bytes: number): number => (flags & bit ? bytes : 0);
  let position = 7 + optional(flagBits.contentSize, 8) + optional(flagBits.dictionaryId, 4);
  let sizeBytes = 0;
  for (;;) {
    if (position + 4 > frame.length) throw new Error("the frame is cut short");
    const word = frame.readUInt32LE(position);
    position += 4;
    if (word === 0) break;
    const end = position + (word % storedBlockBit);
    if (end > frame.length) throw new Error("a block is cut short");
    sizeBytes += word >= storedBlockBit ? end - position : measureBlock(frame.subarray(position, end));
    position = end + optional(flagBits.blockChecksums, 4);
  }
  if (position + optional(flagBits.contentChecksum, 4) !== frame.length) {
    throw new Error("the frame does not end where the batch does");
  }
  return sizeBytes;
}

/** Adds up a block's sequences: a token, literals, then (but for the last) a two-byte distance and a match length. */
function measureBlock(block: Buffer): number {
  let position = 0;
  const length = (nibble: number): number => {
    let total = nibble;
    for (let more = nibble === 15; more; ) {
      const byte = block[position++] ?? 0;
      total += byte;
      more = byte === 255;
    }
    return total;
  };
  let sizeBytes = 0;
  while (position < block.length) {
    const token = block[position++] ?? 0;
    const literalBytes = length(token >> 4);
    position += literalBytes;
    sizeBytes += literalBytes;
    if (position >= block.length) break;
    position += 2;
    sizeBytes += minMatchBytes + length(token & 15);
  }
  if (position > block.length) throw new Error("a sequence runs past its block");
  return sizeBytes;
}
