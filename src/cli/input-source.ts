import { createReadStream, openSync } from "node:fs";
import { Socket } from "node:net";
import { Readable } from "node:stream";
import { messageOf, systemCode } from "../platform/errors.js";
import { statDescriptor } from "./descriptor.js";
import { InputError } from "./input-error.js";

/** Where `produce` reads from: a regular file, which can be read twice, or a pipe or terminal, which cannot. */
export interface InputSource {
  readonly repeatable: boolean;
  /** A second call on a repeatable source gives the bytes that the first gave, even if the file has grown since. */
  open(): Readable;
}

const chunkBytes = 256 * 1024;

const openFailures: Readonly<Record<string, string>> = {
  ENOENT: "there is no such file",
  EACCES: "permission is denied",
  EISDIR: "it is a folder",
};

export function inputSource(path: string | undefined): InputSource {
  const isStdin = path === undefined || path === "-" || path === "/dev/stdin";
  const fd = isStdin ? 0 : openFile(path);
  const stats = statDescriptor(fd);
  if (stats.isDirectory()) throw unreadable(path ?? "standard input", "it is a folder");
  if (stats.isFile()) return regularFile(fd, Number(stats.size));
  if (isStdin) return { repeatable: false, open: () => process.stdin };
  // A file stream would wait for a named pipe in a thread that nothing can interrupt, not even an exit.
  if (stats.isFIFO()) return { repeatable: false, open: () => new Socket({ fd, readable: true, writable: false }) };
  return { repeatable: false, open: () => createReadStream("", { fd }) };
}

function regularFile(fd: number, size: number): InputSource {
  const options = { fd, autoClose: false, highWaterMark: chunkBytes };
  let first: { readonly bytesRead: number } | undefined;
  return {
    repeatable: true,
    open: () => {
      if (first === undefined) {
        const stream = createReadStream("", options);
        first = stream;
        return stream;
      }
      if (first.bytesRead === 0) return Readable.from([]);
      // Standard input need not begin at the file's start: `(read header; tidemark produce t) < file`.
      const start = Math.max(size - first.bytesRead, 0);
      return createReadStream("", { ...options, start, end: start + first.bytesRead - 1 });
    },
  };
}

function openFile(path: string): number {
  try {
    return openSync(path, "r");
  } catch (error) {
    throw unreadable(path, openFailures[systemCode(error) ?? ""] ?? messageOf(error));
  }
}

function unreadable(name: string, why: string): InputError {
  return new InputError(`Cannot read ${name}: ${why}.`);
}
