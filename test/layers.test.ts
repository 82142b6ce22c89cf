import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { violationsIn } from "./layer-rules.js";

const src = fileURLToPath(new URL("../src", import.meta.url));

test("the source keeps to its layers", () => {
  const files = readdirSync(src, { recursive: true, encoding: "utf8" })
    .map((path) => path.replaceAll("\\", "/"))
    .filter((path) => path.endsWith(".ts"));

  expect(files).toContain("cli/main.ts");
  expect(files.flatMap((path) => violationsIn(path, readFileSync(join(src, path), "utf8")))).toEqual([]);
});

test.each([
  ["storage/a.ts", 'import { b } from "../broker/b.js";', "imports broker"],
  ["storage/a.ts", 'import type {\n  B,\n  C,\n} from "../broker/b.js";', "imports broker"],
  ["storage/a.ts", 'export * from "../metadata/b.js";', "imports metadata"],
  ["storage/a.ts", 'import "../cli/main.js";', "imports cli"],
  ["api/grpc/a.ts", 'const b = await import("../../server/b.js");', "imports server"],
  ["peer/a.ts", 'import { b } from "../raft/b.js";', "imports raft"],
  ["platform/node/a.ts", 'import { b } from "../../proto/b.js";', "imports proto"],
  ["client/a.ts", 'import { b } from "../server/b.js";', "imports server"],
  ["client/a.ts", 'import { b } from "../storage/b.js";', "imports storage"],
  ["groups/a.ts", 'import { b } from "../replication/b.js";', "imports replication"],
  ["groups/a.ts", 'import type { B } from "../storage/b.js";', "imports storage"],
  ["cli/a.ts", 'import { b } from "../../test/b.js";', "imports .."],
  ["helpers/a.ts", "", "is in no folder of the layout"],
  ["storage/a.ts", 'import { open } from "node:fs/promises";', "imports node:fs/promises"],
  ["peer/a.ts", 'import net from "net";', "imports net"],
  ["client/a.ts", 'import { Client } from "@grpc/grpc-js";', "imports @grpc/grpc-js"],
  ["broker/a.ts", "const now = Date.now();", "uses Date.now"],
  ["broker/a.ts", 'const [url, now] = ["http://a", new Date()];', "uses new Date()"],
  ["client/a.ts", "setTimeout(retry, 5);", "uses setTimeout("],
  ["raft/a.ts", "const jitter = Math.random();", "uses Math.random"],
  ["platform/a.ts", "const id = crypto.randomUUID();", "uses crypto.randomUUID("],
  ["server/a.ts", "process.exit(1);", "exits the process"],
])("the rule refuses %s with %j", (path, source, violation) => {
  expect(violationsIn(path, source)).toEqual([`${path} ${violation}`]);
});

test.each([
  ["raft/a.ts", 'import { b } from "../peer/b.js";'],
  ["server/a.ts", 'import { b } from "../client/b.js";'],
  ["platform/node/a.ts", 'import { open } from "node:fs/promises";\nsetTimeout(open, Date.now());'],
  ["client/grpc-a.ts", 'import { Client } from "@grpc/grpc-js";'],
  ["broker/a.ts", "// Never Date.now() here.\nclock.setTimeout(() => new Date(clock.wallMs()), 5);"],
])("the rule allows %s with %j", (path, source) => {
  expect(violationsIn(path, source)).toEqual([]);
});
