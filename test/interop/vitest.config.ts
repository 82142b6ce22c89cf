import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

// These tests need more than Node: Python, Java, Go, kcat, Prometheus, git and the npm registry.
export default defineConfig({
  root: fileURLToPath(new URL("../..", import.meta.url)),
  test: {
    include: ["test/interop/**/*.test.ts"],
    fileParallelism: false,
    testTimeout: 300_000,
    hookTimeout: 300_000,
  },
});
