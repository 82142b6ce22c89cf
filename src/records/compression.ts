import { rethrowBug } from "../platform/assert.js";
import { messageOf, TidemarkError } from "../platform/errors.js";
import type { CompressionCodec } from "./codecs/codec.js";
import { gzip } from "./codecs/gzip.js";
import { lz4 } from "./codecs/lz4.js";
import { snappy } from "./codecs/snappy.js";
import { zstd } from "./codecs/zstd.js";

/** A name's index is its code in a batch's attributes. */
export const compressions = ["none", "gzip", "snappy", "lz4", "zstd"] as const;

export type Compression = (typeof compressions)[number];

const codecs: Record<Exclude<Compression, "none">, () => CompressionCodec> = { gzip, snappy, lz4, zstd };

export function compress(compression: Compression, bytes: Buffer): Buffer {
  return compression === "none" ? bytes : codecs[compression]().compress(bytes);
}

/** Throws BATCH_TOO_LARGE rather than produce more than `maxBytes`, and INVALID_BATCH for malformed input. */
export function decompress(compression: Compression, bytes: Buffer, maxBytes: number): Buffer {
  if (compression === "none") return bytes;
  // Outside the `try`, so that a library that fails to load is not blamed on the batch.
  const codec = codecs[compression]();
  let output: Buffer | undefined;
  try {
    output = codec.decompress(bytes, maxBytes);
  } catch (error) {
    rethrowBug(error);
    const reason = `The batch's records are not valid ${compression} data: ${messageOf(error)}.`;
    throw new TidemarkError("INVALID_BATCH", reason, {}, { cause: error });
  }
  if (output !== undefined) return output;
  throw new TidemarkError(
    "BATCH_TOO_LARGE",
    `The ${compression} batch holds more than ${maxBytes} bytes once decompressed. Send smaller batches.`,
  );
}
