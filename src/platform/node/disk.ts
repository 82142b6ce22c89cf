import fs from "node:fs";
import { mkdir, open, readdir, readFile, rename, rm, statfs } from "node:fs/promises";
import { promisify } from "node:util";
import type { Disk } from "../disk.js";
import { NodeFile } from "./file.js";
import { lockDirectory } from "./lock.js";

const openDescriptor = promisify(fs.open);

export const nodeDisk: Disk = {
  async open(path, options) {
    const flags = fs.constants.O_RDWR | (options?.create ? fs.constants.O_CREAT : 0);
    return new NodeFile(await openDescriptor(path, flags), path);
  },
  readFile: (path) => readFile(path),
  list: async (path) => (await readdir(path)).sort(),
  async makeDirectory(path) {
    await mkdir(path, { recursive: true });
  },
  rename: ({ from, to }) => rename(from, to),
  remove: (path) => rm(path, { recursive: true, force: true }),
  async syncDirectory(path) {
    // Node cannot flush a directory on Windows.
    if (process.platform === "win32") return;
    const directory = await open(path, "r");
    try {
      await directory.sync();
    } finally {
      await directory.close();
    }
  },
  async freeBytes(path) {
    const { bavail, bsize } = await statfs(path);
    return bavail * bsize;
  },
  lock: lockDirectory,
};
