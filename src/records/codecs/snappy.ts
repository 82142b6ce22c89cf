import { type CompressionCodec, onFirstUse, requireLibrary } from "./codec.js";

/** Java clients wrap snappy blocks in snappy-java's ("xerial") stream: this magic, two versions, sized blocks. */
const xerialMagic = Buffer.from("\x82SNAPPY\0", "latin1");
const xerialHeaderBytes = 16;
/** Snappy's densest element makes 64 bytes out of 3. */
const maxExpansion = 22;

export const snappy: () => CompressionCodec = onFirstUse(() => {
  const library = requireLibrary("snappy") as typeof import("snappy");
  return {
    // One raw block, which every Kafka client reads.
    compress: (bytes) => library.compressSync(bytes),
    decompress(bytes, maxBytes) {
      const blocks = xerialMagic.equals(bytes.subarray(0, xerialMagic.length)) ? xerialBlocks(bytes) : [bytes];
      const sizeBytes = blocks.reduce((sum, block) => sum + declaredSize(block), 0);
      if (sizeBytes > maxBytes) return undefined;
      // The library allocates what a block declares before it reads any further.
      if (sizeBytes > bytes.length * maxExpansion) throw new Error(`${bytes.length} bytes cannot hold ${sizeBytes}`);
      const parts = blocks.map((block) => library.uncompressSync(block, { asBuffer: true }) as Buffer);
      return parts.length === 1 ? parts[0] : Buffer.concat(parts);
    },
  };
});

function xerialBlocks(bytes: Buffer): Buffer[] {
  if (bytes.length < xerialHeaderBytes) throw new Error("the stream header is cut short");
  const blocks: Buffer[] = [];
  for (let position = xerialHeaderBytes; position < bytes.length; ) {
    const start = position + 4;
    position = start <= bytes.length ? start + bytes.readUInt32BE(position) : start;
    if (position > bytes.length) throw new Error("a block is cut short");
    blocks.push(bytes.subarray(start, position));
  }
  return blocks;
}

/** A block starts with its decompressed size as a varint, to which the library holds it. */
function declaredSize(block: Buffer): number {
  let size = 0;
  for (let index = 0; index < Math.min(5, block.length); index++) {
    const byte = block.readUInt8(index);
    size += (byte & 0x7f) * 128 ** index;
    if (byte < 0x80) return size;
  }
  throw new Error("a block does not start with its size");
}
