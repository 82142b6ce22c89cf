import { once } from "node:events";
import { PassThrough } from "node:stream";
import { expect, test } from "vitest";
import { logLineAsText } from "../../src/cli/serve-log-text.js";
import { createLogger } from "../../src/server/logger.js";

test("a line is JSON with its level, time, fields and error", () => {
  const output = new PassThrough();
  const logger = createLogger({ level: "info", output }).child({ node: 2 });
  logger.debug({}, "hidden");
  logger.warn({ err: new Error("no space") }, "write failed");
  expect(JSON.parse(output.read())).toMatchObject({
    level: "warn",
    time: expect.stringMatching(/^\d{4}-.*Z$/),
    node: 2,
    err: { message: "no space" },
    msg: "write failed",
  });
});

test("as text, a line stays one line and cannot steer the terminal", () => {
  const output = new PassThrough({ encoding: "utf8" });
  createLogger({ level: "info", output, render: logLineAsText }).info({ a: "\x1b[2J", b: "x\ny\x9b", c: [1] }, "made");
  expect(output.read().slice(9)).toBe('INFO  made a=\\u001b[2J b="x\\ny\\u009b" c=[1]\n');
});

test("lines that nothing reads are dropped past a limit, and counted once the reader is back", async () => {
  const output = new PassThrough({ encoding: "utf8" });
  const logger = createLogger({ level: "info", output });
  for (let line = 0; line < 3000; line++) logger.info({ padding: "x".repeat(1000) }, "noise");
  expect(output.writableLength).toBeLessThan(1024 * 1024 + 2000);

  const drained = once(output, "drain");
  const chunks = output.toArray();
  await drained;
  output.end();
  const lines = (await chunks).join("").trimEnd().split("\n");
  expect(JSON.parse(`${lines.pop()}`)).toMatchObject({ level: "error", lines: 3000 - lines.length });
});
