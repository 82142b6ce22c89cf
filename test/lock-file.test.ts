import { readFileSync } from "node:fs";
import { expect, test } from "vitest";

const lock = JSON.parse(readFileSync(new URL("../package-lock.json", import.meta.url), "utf8"));
const packages = Object.entries<{ resolved?: string; optionalDependencies?: object }>(lock.packages);

test("the lock file works with any registry", () => {
  expect(packages.filter(([, entry]) => entry.resolved !== undefined).map(([path]) => path)).toEqual([]);
});

// npm drops other platforms' binaries when it rewrites the lock from node_modules, and `npm ci` then fails there.
test("the lock file holds the native packages of every platform", () => {
  const optional = packages.flatMap(([, entry]) => Object.keys(entry.optionalDependencies ?? {}));
  expect(optional).toContain("@node-rs/crc32-darwin-arm64");
  expect(optional.filter((name) => !packages.some(([path]) => path.endsWith(`node_modules/${name}`)))).toEqual([]);
});
