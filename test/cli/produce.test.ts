import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, cpSync, mkdtempSync, openSync, readSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, test, vi } from "vitest";
import { cliPath } from "../support/process-cluster.js";
import { RunningCommand } from "../support/running-command.js";
import { sharedCluster } from "./shared-cluster.js";

const { cluster, client, start, run, read } = sharedCluster(3);
const folder = mkdtempSync(join(tmpdir(), "tidemark-produce-"));
afterAll(() => rmSync(folder, { recursive: true }));

function file(name: string, content: string | Buffer): string {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

const values = async (topic: string) => (await read(topic)).map(({ value }) => String(value));
const untilHolds = (topic: string, expected: string[]) =>
  vi.waitFor(async () => expect(await values(topic)).toEqual(expected), { timeout: 60_000 });

test("lines without keys come back in order, though the topic has several partitions", async () => {
  await client().admin.createTopic("ordered", { partitions: 3 });
  const text = Array.from({ length: 20_000 }, (_, index) => `line ${index} ${"x".repeat(index % 90)}\n`).join("");

  const produced = await run("produce", "ordered", file("ordered", text), "--compression", "lz4");

  expect(produced).toMatchObject({ code: 0, stdout: "" });
  expect(produced.stderr).toMatch(/^Wrote 20,000 records \(.*\) to partition 0 of ordered\.\n$/);
  expect((await run("consume", "ordered")).stdout).toBe(text);
});

test("a file from Windows gives clean values and exact keys", async () => {
  await client().admin.createTopic("windows", { partitions: 3 });
  const lines = ['{"id":9007199254740993,"a":"é"}', "", '{"id":9007199254740992}'];
  const path = file("windows", Buffer.from(`\ufeff${lines.join("\r\n")}`, "utf16le"));

  const { stdout } = await run("produce", "windows", path, "--key-field", "id", "--json");

  expect(JSON.parse(stdout)).toMatchObject({ records: 2, blankLines: 1, written: [[1, 3]], error: null });
  expect((await read("windows")).map(({ key, value }) => [String(key), String(value)]).sort()).toEqual([
    ["9007199254740992", lines[2]],
    ["9007199254740993", lines[0]],
  ]);
});

test("--raw returns any bytes unchanged", async () => {
  await client().admin.createTopic("raw");
  const bytes = Buffer.from("\xef\xbb\xbfa\r\n\n\xff\0\x1b\r\r\n", "latin1");
  await start("produce", "raw", "--raw").finish(bytes);
  expect((await run("consume", "raw")).bytes).toEqual(bytes);
});

test("a bad line deep in a file is found before anything is written", async () => {
  await client().admin.createTopic("checked");
  const path = file("checked", Buffer.from(`${"a good line\n".repeat(100_000)}caf\xe9\n`, "latin1"));

  const { code, stderr } = await run("produce", "checked", path);

  expect(code).toBe(1);
  expect(stderr).toMatch(/^INVALID_INPUT: Line 100001 is not valid UTF-8.*--encoding.* Nothing was written\.\n$/);
  expect(await values("checked")).toEqual([]);
});

test("from a pipe, the lines before one that is too long are written, and it says so", async () => {
  await client().admin.createTopic("piped", { settings: { "max.message.bytes": 1024 } });

  const { code, stderr } = await start("produce", "piped").finish(`a\n\nb\n${"x".repeat(1000)}\nc\n`);

  expect(code).toBe(1);
  expect(stderr).toMatch(/^INVALID_INPUT: Line 4 does not fit in the topic's max.message.bytes of 1024/);
  expect(stderr).toContain("\nWritten: lines 1-3.\nNot written: everything from line 4 on.\n");
  expect(await values("piped")).toEqual(["a", "b"]);
});

test("standard input that is a file is read from where the shell left it", async () => {
  await client().admin.createTopic("redirected");
  const fd = openSync(file("redirected", "header\na\nb\n"), "r");
  readSync(fd, Buffer.alloc("header\n".length));

  const args = [cliPath, "produce", "redirected", "--bootstrap", String(cluster().bootstrap)];
  await once(spawn(process.execPath, args, { stdio: [fd, "ignore", "ignore"] }), "close");
  closeSync(fd);

  expect(await values("redirected")).toEqual(["a", "b"]);
});

test("lines are sent as they come, and Ctrl-C ends the stream without a half line", async () => {
  await client().admin.createTopic("live");
  const producing = start("produce", "live");

  producing.child.stdin.write("a\n");
  await untilHolds("live", ["a"]);
  producing.child.stdin.write("b\nhalf a li");
  await untilHolds("live", ["a", "b"]);
  producing.child.kill("SIGINT");

  expect(await producing.result).toMatchObject({ code: 0, stderr: "Wrote 2 records (2 B) to live.\n" });
});

test("it reads a pipe when node_modules is reached through a symbolic link", async () => {
  await client().admin.createTopic("linked");
  const root = join(cliPath, "../../..");
  for (const name of ["dist", "proto", "package.json"])
    cpSync(join(root, name), join(folder, name), { recursive: true });
  symlinkSync(join(root, "node_modules"), join(folder, "node_modules"));

  const args = ["dist/cli/bin.cjs", "produce", "linked", "--bootstrap", String(cluster().bootstrap)];
  const result = await new RunningCommand(process.execPath, args, { cwd: folder }).finish("a\n");

  expect(result).toMatchObject({ code: 0, stderr: "Wrote 1 record (1 B) to linked.\n" });
});

test("a partition that does not exist is named", async () => {
  await client().admin.createTopic("narrow");
  const stderr = expect.stringContaining("PARTITION_NOT_FOUND: narrow has no partition 1");
  expect(await run("produce", "narrow", "--partition", "1")).toMatchObject({ code: 1, stderr });
});

test("a line that reached the leader but could not be committed is reported as in doubt", async () => {
  const topic = await client().admin.createTopic("doubt");
  const { leader, replicas } = topic.partitions[0];
  const producing = start("produce", "doubt", "--json", "--timeout", "5s");
  producing.child.stdin.write("a\n");
  await untilHolds("doubt", ["a"]);

  // With both followers gone there is no controller to shrink the ISR, so the leader takes the write and waits.
  await Promise.all(replicas.filter((id) => id !== leader).map((id) => cluster().crash(id)));
  producing.child.stdin.write("b\n");
  const { code, stdout, stderr } = await producing.result;

  expect(code).toBe(1);
  expect(stderr).toContain("Written: line 1.\nMay have been written: line 2.\nNot written: everything from line 3 on.");
  expect(JSON.parse(stdout)).toMatchObject({ written: [[1, 1]], maybeWritten: [[2, 2]], unsentFromLine: 3 });
});
