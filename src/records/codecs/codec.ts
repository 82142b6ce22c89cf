import { createRequire } from "node:module";

export interface CompressionCodec {
  compress(bytes: Buffer): Buffer;
  /** Undefined if the result would pass `maxBytes`, found out without allocating more. Throws on malformed input. */
  decompress(bytes: Buffer, maxBytes: number): Buffer | undefined;
}

/** Codecs are synchronous, so their libraries cannot come by `import()`. */
export const requireLibrary: NodeJS.Require = createRequire(import.meta.url);

/** Puts off loading a library until a batch needs it: most processes use one codec or none. */
export function onFirstUse(load: () => CompressionCodec): () => CompressionCodec {
  let codec: CompressionCodec | undefined;
  return () => {
    codec ??= load();
    return codec;
  };
}
