import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp } from "node:fs/promises";
import { tmpdir } from "node:os";
import { describe, expect, onTestFinished, test } from "vitest";
import { nodeDisk as disk } from "../../../src/platform/node/disk.js";
import { dropBytes } from "../../../src/platform/node/file.js";

async function folder(): Promise<string> {
  const path = await mkdtemp(`${tmpdir()}/tidemark-`);
  onTestFinished(() => disk.remove(path));
  return path;
}

test("a file takes more buffers than one system call does, and reads short only at its end", async () => {
  const path = `${await folder()}/file`;
  await expect(disk.open(path)).rejects.toMatchObject({ code: "ENOENT" });
  const file = await disk.open(path, { create: true });
  const parts = Array.from({ length: 3000 }, (_, index) => Buffer.alloc(index % 4, index));
  const whole = Buffer.concat([Buffer.alloc(5), ...parts]);
  await file.write(parts, 5);
  await file.write([], 0);
  await file.sync();
  const read = await file.read({ position: 2, length: 1 << 20 });
  expect(read.equals(whole.subarray(2))).toBe(true);
  expect(read.buffer.byteLength).toBe(read.length);
  await file.truncate(100);
  await file.close();

  const reopened = await disk.open(path, { create: true });
  expect(await reopened.size()).toBe(100);
  await reopened.close();
});

test("a short write resumes in the middle of a buffer", () => {
  const parts = ["ab", "cde", "f"].map((text) => Buffer.from(text));
  expect([0, 2, 3, 6].map((count) => dropBytes(parts, count).join())).toEqual(["ab,cde,f", "cde,f", "de,f", ""]);
});

test("closing waits for a write under way, and a later call cannot reach the descriptor's next owner", async () => {
  const path = await folder();
  const file = await disk.open(`${path}/a`, { create: true });
  await Promise.all([file.write(Array(5000).fill(Buffer.from("x")), 0), file.close()]);
  const next = await disk.open(`${path}/b`, { create: true });
  await expect(file.write([Buffer.from("late")], 0)).rejects.toMatchObject({ code: "EBADF" });
  await file.close();
  expect([(await disk.readFile(`${path}/a`)).length, await next.size()]).toEqual([5000, 0]);
  await next.close();
});

test("directories are made, listed in order, renamed and removed", async () => {
  const path = await folder();
  for (const name of ["b/deep", "c", "c"]) await disk.makeDirectory(`${path}/${name}`);
  await disk.rename({ from: `${path}/c`, to: `${path}/a` });
  await disk.syncDirectory(path);
  expect(await disk.list(path)).toEqual(["a", "b"]);
  for (const name of ["b", "missing"]) await disk.remove(`${path}/${name}`);
  expect(await disk.list(path)).toEqual(["a"]);
  expect(await disk.freeBytes(path)).toBeGreaterThan(0);
});

describe.each([
  ["short", "d"],
  ["long", "é".repeat(100)],
])("the lock of a directory with a %s path", (_, name) => {
  async function directory(): Promise<string> {
    const path = `${await folder()}/${name}`;
    await disk.makeDirectory(path);
    return path;
  }

  test("goes to exactly one of many claimants, and leaves nothing behind", async () => {
    const path = await directory();
    for (let round = 0; round < 10; round++) {
      const claims = await Promise.all(Array.from({ length: 6 }, () => disk.lock(path)));
      const locks = claims.filter((lock) => lock !== undefined);
      expect(locks).toHaveLength(1);
      expect(await disk.lock(`${path}/../${name}`)).toBeUndefined();
      await locks[0]?.release();
      expect(await disk.list(path)).toEqual([]);
    }
  });

  test("holds while its process is paused, and ends when that is killed", async () => {
    const path = await directory();
    const module = new URL("../../../src/platform/node/lock.ts", import.meta.url).href;
    const script = `const { lockDirectory } = await import(process.argv[1]);
      console.log(await lockDirectory(process.argv[2]) ? "held" : "refused");
      process.stdin.resume();`;
    const holder = spawn(process.execPath, ["--import=tsx", "--input-type=module", "-e", script, module, path]);
    onTestFinished(() => void holder.kill("SIGKILL"));
    expect(String(await once(holder.stdout, "data"))).toBe("held\n");
    holder.kill("SIGSTOP");
    expect(await disk.lock(path)).toBeUndefined();

    holder.kill("SIGKILL");
    await once(holder, "exit");
    const lock = await disk.lock(path);
    expect(lock).toBeDefined();
    await lock?.release();
    expect(await disk.list(path)).toEqual([]);
  });
});
