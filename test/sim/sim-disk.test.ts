import { describe, expect, test } from "vitest";
import type { Disk, File } from "../../src/platform/disk.js";
import { readFileIfPresent, replaceFile } from "../../src/platform/durable-file.js";
import { SimWorld } from "./sim-machine.js";

const sector = (letter: string): Buffer => Buffer.alloc(512, letter);

function machineFor(seed: number) {
  const world = new SimWorld(seed);
  const machine = world.machine("m");
  const { scheduler } = world;
  const contents = async (path = "/f"): Promise<string | undefined> =>
    (await scheduler.run(readFileIfPresent(machine.boot().disk, path)))?.toString("latin1");
  const withFile = (steps: (file: File, disk: Disk) => Promise<unknown>): Promise<unknown> =>
    scheduler.run(async () => {
      const { disk } = machine.boot();
      const file = await disk.open("/f", { create: true });
      await disk.syncDirectory("/");
      return steps(file, disk);
    });
  return { machine, scheduler, contents, withFile };
}

/** What "/f" holds after `steps` and then `end`, over many seeds, with each run of one byte shown once. */
async function outcomes(
  steps: (file: File, disk: Disk) => Promise<unknown>,
  end: "losePower" | "crash" = "losePower",
): Promise<string[]> {
  const seen = new Set<string>();
  for (let seed = 0; seed < 200; seed++) {
    const { machine, contents, withFile } = machineFor(seed);
    await withFile(steps);
    machine[end]();
    seen.add((await contents())?.replaceAll("\0", "0").replace(/(.)\1+/g, "$1") ?? "missing");
  }
  return [...seen].sort();
}

describe("a power loss", () => {
  test("keeps what was flushed, and drops, tears or keeps the rest", async () => {
    const seen = await outcomes(async (file) => {
      await file.write([sector("a")], 0);
      await file.sync();
      await file.write([sector("b"), sector("c")], 512);
    });
    expect(seen).toEqual(["a", "a0", "a0c", "ab", "ab0", "abc"]);
  });

  test("may lose a write that finished while a flush was under way", async () => {
    expect(await outcomes((file) => Promise.all([file.sync(), file.write([sector("a")], 0)]))).toContain("");
  });

  test("may undo a truncation", async () => {
    const seen = await outcomes(async (file) => {
      await file.write([sector("a"), sector("b")], 0);
      await file.sync();
      await file.truncate(512);
    });
    expect(seen).toEqual(expect.arrayContaining(["a", "ab"]));
  });

  test("may undo a rename or a removal whose directory was not flushed", async () => {
    const renamed = await outcomes(async (_, disk) => {
      await replaceFile(disk, "/g", [sector("g")]);
      await disk.rename({ from: "/g", to: "/f" });
    });
    expect(renamed).toEqual(["", "g"]);
    expect(await outcomes((_, disk) => disk.remove("/f"))).toEqual(["", "missing"]);
  });

  test("loses a flushed file whose directory was not flushed", async () => {
    const { machine, contents, withFile } = machineFor(1);
    await withFile(async (_, disk) => (await disk.open("/new", { create: true })).sync());
    machine.losePower("all");
    expect(await contents("/new")).toBeUndefined();
  });

  test("never harms a file that was replaced with care", async () => {
    expect(await outcomes((_, disk) => replaceFile(disk, "/f", [sector("n")]))).toEqual(["n"]);
  });
});

test("a crash keeps the page cache, and a write in flight may or may not have happened", async () => {
  const seen = await outcomes(async (file) => {
    await file.write([sector("a")], 0);
    void file.write([sector("b")], 512);
  }, "crash");
  expect(seen).toEqual(["a", "ab"]);
});

test("after a failed fsync the pages stay readable, and a retry succeeds without writing them", async () => {
  const { machine, contents, withFile } = machineFor(1);
  machine.disk.failNext(({ kind }) => kind === "sync");
  await withFile(async (file) => {
    await file.write([Buffer.from("lost")], 0);
    await expect(file.sync()).rejects.toMatchObject({ code: "EIO" });
    await file.sync();
  });
  expect(await contents()).toBe("lost");
  machine.losePower("none");
  expect(await contents()).toBe("");
});

test("a full disk takes part of a write", async () => {
  const { machine, contents, withFile } = machineFor(1);
  machine.disk.setFreeBytes(3);
  await expect(withFile((file) => file.write([Buffer.from("abcde")], 0))).rejects.toMatchObject({ code: "ENOSPC" });
  expect(await contents()).toBe("abc");
});

test("a stalled call finishes only when the stall ends", async () => {
  const { machine, scheduler } = machineFor(1);
  const stall = machine.disk.stall();
  scheduler.after(5000, () => stall.cancel());
  await scheduler.run(machine.boot().disk.list("/"));
  expect(scheduler.nowMs).toBeGreaterThan(5000);
});

test("a lock ends with its process", async () => {
  const { machine, scheduler } = machineFor(1);
  const { disk } = machine.boot();
  expect(await scheduler.run(disk.lock("/"))).toBeDefined();
  expect(await scheduler.run(disk.lock("/"))).toBeUndefined();
  expect(await scheduler.run(machine.boot().disk.lock("/"))).toBeDefined();
});
