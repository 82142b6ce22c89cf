import { constants } from "node:buffer";
import { systemCode } from "../../platform/errors.js";
import { type CompressionCodec, onFirstUse, requireLibrary } from "./codec.js";

export const gzip: () => CompressionCodec = onFirstUse(() => {
  const zlib = requireLibrary("node:zlib") as typeof import("node:zlib");
  return {
    compress: (bytes) => zlib.gzipSync(bytes),
    decompress(bytes, maxBytes) {
      try {
        // Checked as each 16 KiB of output appears.
        return zlib.gunzipSync(bytes, { maxOutputLength: Math.min(maxBytes, constants.MAX_LENGTH) });
      } catch (error) {
        if (systemCode(error) === "ERR_BUFFER_TOO_LARGE") return undefined;
        throw error;
      }
    },
  };
});
