// A lock is a listening socket, because the system closes that when its process dies, whatever the process id. It lives
// in the locked directory, so that containers that share nothing but the volume still see each other's.
//
// Each claimant publishes a socket under a name of its own and only then looks for others. Of two claimants, the later
// to publish must see the earlier, so both cannot win. No name is used twice, so removing a dead one is never a race.

import { randomBytes } from "node:crypto";
import { open, readdir, rename, rm, stat, symlink } from "node:fs/promises";
import { connect, createServer, type Server } from "node:net";
import { join, resolve } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import type { Lock } from "../disk.js";
import { systemCode } from "../errors.js";

const claimName = /^\.lock-[0-9a-f]{24}(\.new)?$/;
const draftSuffix = ".new";
/** A socket's path holds 103 bytes on macOS and 107 on Linux, and a longer one is cut without an error. */
const maxDirectoryBytes = 64;
const rivalPollMs = 10;
const rivalPolls = 100;

export async function lockDirectory(path: string): Promise<Lock | undefined> {
  const directory = resolve(path);
  const { dev, ino } = await stat(directory, { bigint: true });
  if (process.platform === "win32") return lockName(`\\\\.\\pipe\\tidemark-${dev}-${ino}`);
  try {
    return await withShortPath(directory, (shortPath) => claim({ directory, shortPath }));
  } catch (error) {
    // Folders shared into a virtual machine may not hold sockets. An abstract one guards this network namespace.
    const unsupported = systemCode(error) === "ENOTSUP" || systemCode(error) === "EPERM";
    if (unsupported && process.platform === "linux") return lockName(`\0tidemark-${dev}-${ino}`);
    throw error;
  }
}

interface Place {
  readonly directory: string;
  /** Another path to `directory`, short enough for a socket's address. */
  readonly shortPath: string;
}

async function claim(place: Place): Promise<Lock | undefined> {
  // The time comes first so that a holder nearly always sorts before a newcomer, who then gives up at once.
  const name = `.lock-${Date.now().toString(16).padStart(12, "0")}${randomBytes(6).toString("hex")}`;
  const path = join(place.directory, name);
  const server = await listen({ path: join(place.shortPath, name + draftSuffix), writableAll: true });
  const release = async (): Promise<void> => {
    server.close();
    await rm(path, { force: true });
  };
  let won = false;
  try {
    // Between bind and listen a socket looks dead, so it gets its real name only now.
    await rename(path + draftSuffix, path);
    won = await outlastRivals(place, name);
    if (won) await removeDeadDrafts(place);
  } catch (error) {
    won = false;
    // Only a winner removes drafts.
    if (systemCode(error) !== "ENOENT") throw error;
  } finally {
    if (!won) await release();
  }
  return won ? { release } : undefined;
}

/** When claimants see each other, the first by name waits and the rest withdraw, so that one of them does win. */
async function outlastRivals(place: Place, name: string): Promise<boolean> {
  for (let poll = 0; poll < rivalPolls; poll++) {
    const rivals = await sweep(place, (other) => other !== name && !other.endsWith(draftSuffix));
    if (rivals.length === 0) return true;
    if (rivals.some((rival) => rival < name)) return false;
    await delay(rivalPollMs);
  }
  return false;
}

async function removeDeadDrafts(place: Place): Promise<void> {
  await sweep(place, (name) => name.endsWith(draftSuffix));
}

/** Removes the chosen claims whose process is dead, and returns the rest of them. */
async function sweep(place: Place, chosen: (name: string) => boolean): Promise<string[]> {
  const alive: string[] = [];
  for (const name of await readdir(place.directory)) {
    if (!claimName.test(name) || !chosen(name)) continue;
    if (await isListening(join(place.shortPath, name))) alive.push(name);
    else await rm(join(place.directory, name), { force: true });
  }
  return alive;
}

/** The system answers for a process that is paused. Any doubt counts as alive. */
function isListening(path: string): Promise<boolean> {
  return new Promise((settle) => {
    const socket = connect(path, () => {
      socket.destroy();
      settle(true);
    });
    socket.on("error", (error) => settle(!["ECONNREFUSED", "ENOENT", "ENOTSOCK"].includes(systemCode(error) ?? "")));
  });
}

/** For a name that is not a file, and that the system frees by itself. */
async function lockName(name: string): Promise<Lock | undefined> {
  try {
    const server = await listen({ path: name });
    return { release: async () => void server.close() };
  } catch (error) {
    if (systemCode(error) === "EADDRINUSE") return undefined;
    throw error;
  }
}

function listen(options: { path: string; writableAll?: boolean }): Promise<Server> {
  return new Promise((settle, reject) => {
    const server = createServer((socket) => socket.destroy()).unref();
    server.on("error", reject);
    server.listen({ ...options, exclusive: true }, () => settle(server));
  });
}

async function withShortPath<Result>(directory: string, use: (path: string) => Promise<Result>): Promise<Result> {
  if (Buffer.byteLength(directory) <= maxDirectoryBytes) return use(directory);
  if (process.platform === "linux") {
    const handle = await open(directory, "r");
    return use(`/proc/self/fd/${handle.fd}`).finally(() => handle.close());
  }
  const link = `/tmp/tidemark-${randomBytes(8).toString("hex")}`;
  await symlink(directory, link);
  return use(link).finally(() => rm(link, { force: true }));
}
