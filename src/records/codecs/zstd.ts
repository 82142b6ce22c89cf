import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { assert } from "../../platform/assert.js";
import { type CompressionCodec, onFirstUse, requireLibrary } from "./codec.js";

/** libzstd as Emscripten exposes it. Pointers index `HEAPU8`, which is replaced whenever the heap grows. */
interface Libzstd {
  HEAPU8: Uint8Array;
  calledRun?: boolean;
  instantiateWasm?: (imports: object, receive: (instance: object) => object) => object;
  init(): void;
  _malloc(bytes: number): number;
  _free(pointer: number): void;
  _ZSTD_compressBound(bytes: number): number;
  _ZSTD_compress(target: number, capacity: number, source: number, bytes: number, level: number): number;
  _ZSTD_decompress(target: number, capacity: number, source: number, bytes: number): number;
}

/** Node's type definitions leave this global out. */
declare const WebAssembly: {
  Module: new (code: Uint8Array) => object;
  Instance: new (module: object, imports: object) => object;
};

const level = 3;
/** ZSTD_error_dstSize_tooSmall, as a call returns it. */
const targetTooSmall = -70;
const firstCapacityBytes = 4 * 1024 * 1024;
/** The WebAssembly heap ends at 2 GiB. */
const maxCapacityBytes = 1024 * 1024 * 1024;

export const zstd: () => CompressionCodec = onFirstUse(() => {
  const library = loadLibzstd();
  return {
    compress(bytes) {
      const capacity = library._ZSTD_compressBound(bytes.length);
      const result = transform(library, bytes, capacity, ({ target, source }) =>
        library._ZSTD_compress(target, capacity, source, bytes.length, level),
      );
      assert(typeof result !== "number", `zstd failed to compress, with error ${result}`);
      return result;
    },
    // A frame need not state its size, so the bound is the room that libzstd is given. Unused room is never touched.
    decompress(bytes, maxBytes) {
      const limit = Math.min(maxBytes, maxCapacityBytes);
      for (let capacity = Math.min(firstCapacityBytes, limit); ; capacity = Math.min(capacity * 4, limit)) {
        const result = transform(library, bytes, capacity, ({ target, source }) =>
          library._ZSTD_decompress(target, capacity, source, bytes.length),
        );
        if (typeof result !== "number") return result;
        if (result !== targetTooSmall) throw new Error(`libzstd error ${-result}`);
        if (capacity === limit) return undefined;
      }
    },
  };
});

/** Runs `call` on a copy of `input` in the WebAssembly heap. Returns the output, or libzstd's negative error. */
function transform(
  library: Libzstd,
  input: Buffer,
  capacity: number,
  call: (pointers: { target: number; source: number }) => number,
): Buffer | number {
  const source = library._malloc(input.length + capacity);
  if (source === 0) throw new Error(`zstd has no room for ${input.length + capacity} bytes`);
  try {
    library.HEAPU8.set(input, source);
    const target = source + input.length;
    const result = call({ target, source });
    return result < 0 ? result : Buffer.from(library.HEAPU8.subarray(target, target + result));
  } finally {
    library._free(source);
  }
}

/**
 * The package's own entry point starts asynchronously and allocates whatever a frame declares, so this loads the
 * Emscripten module beneath it. That is safe while package.json admits one version only, as a caret on 0.0.x does.
 */
function loadLibzstd(): Libzstd {
  const folder = dirname(requireLibrary.resolve("@bokuweb/zstd-wasm"));
  const path = join(folder, "zstd.js");
  // A private copy: an application that uses the package too would otherwise swap the heap under us, or we under it.
  const shared = requireLibrary.cache[path];
  delete requireLibrary.cache[path];
  const library = (requireLibrary(path) as { Module: Libzstd }).Module;
  if (shared === undefined) delete requireLibrary.cache[path];
  else requireLibrary.cache[path] = shared;

  const code = new WebAssembly.Module(readFileSync(join(folder, "zstd.wasm")));
  library.instantiateWasm = (imports, receive) => receive(new WebAssembly.Instance(code, imports));
  library.init();
  assert(library.calledRun, "zstd did not start synchronously");
  return library;
}
