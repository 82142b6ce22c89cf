import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { systemCode } from "../../src/platform/errors.js";
import { isSegment } from "../sim/checker/replica-files.js";
import { type Batch, scanBatches } from "../sim/checker/segments.js";
import type { Target } from "./topics.js";

/** A running broker may delete a file at any moment. */
export function ifPresent<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (systemCode(error) === "ENOENT") return undefined;
    throw error;
  }
}

export function pathsIn(folder: string): string[] {
  return (ifPresent(() => readdirSync(folder)) ?? []).sort().map((name) => join(folder, name));
}

/** One replica's files, read with the checker's own parser. */
export class ReplicaFolder {
  readonly #segments: string[];

  constructor(dataDir: string, { topic, partition }: Target) {
    const prefix = join(dataDir, "partitions", `${topic}-${partition}-`);
    const folder = pathsIn(join(dataDir, "partitions")).find((path) => path.startsWith(prefix));
    this.#segments = folder === undefined ? [] : pathsIn(folder).filter(isSegment);
  }

  /** The good batches, in the order of the files. */
  batches(): Batch[] {
    return this.#segments.flatMap((path) => scanBatches(read(path)).batches);
  }

  /** Whether a good batch covers the offset, and its segment has the value. */
  holds({ offset, value }: { offset: number; value: string }): boolean {
    const path = this.#segments.findLast((each) => Number(each.match(/(\d+)\.log$/)?.[1]) <= offset);
    const bytes = path === undefined ? Buffer.alloc(0) : read(path);
    const covers = ({ baseOffset, endOffset }: Batch): boolean => baseOffset <= offset && offset < endOffset;
    return bytes.includes(value) && scanBatches(bytes).batches.some(covers);
  }
}

function read(path: string): Buffer {
  return ifPresent(() => readFileSync(path)) ?? Buffer.alloc(0);
}
