import type { Timer } from "../../src/platform/clock.js";
import type { Disk, File, Lock } from "../../src/platform/disk.js";
import type { Scheduler, SimProcess } from "./scheduler.js";
import type { Loss, SimFile } from "./sim-file.js";
import { Directory, FileTree, type View } from "./sim-file-tree.js";
import type { SimRandom } from "./sim-random.js";
import { systemError } from "./system-error.js";

export interface DiskOperation {
  readonly kind: keyof Disk | keyof File | "release";
  readonly path: string;
}

export type OperationFilter = (operation: DiskOperation) => boolean;

/** "interrupted": the process died during the call. "failing": the call is about to report an I/O error. */
type Course = "whole" | "interrupted" | "failing";

interface Call extends DiskOperation {
  readonly process: SimProcess;
  perform(course: Course): void;
}

const losses: readonly Loss[] = ["all", "all", "none", "suffix", "scattered", "scattered"];

/**
 * One machine's disk, with the guarantees of POSIX and no more. It outlives the processes that `attach` to it.
 * Calls take effect after a random delay, so those that overlap do so in any order.
 */
export class SimDisk {
  /** Typical times. A call takes from a quarter of that to four times as long. */
  latency = { callMs: 0.05, syncMs: 1 };
  readonly #scheduler: Scheduler;
  readonly #random: SimRandom;
  readonly #inFlight = new Set<Call>();
  readonly #locks = new Map<string, SimProcess>();
  readonly #stalls = new Set<OperationFilter>();
  readonly #failures = new Set<OperationFilter>();
  readonly #observers = new Set<(operation: DiskOperation) => void>();
  #stalled: Call[] = [];
  #tree = new FileTree();
  #capacityBytes = Number.POSITIVE_INFINITY;
  #errorCount = 0;
  #openFiles = 0;

  constructor(scheduler: Scheduler, random: SimRandom) {
    this.#scheduler = scheduler;
    this.#random = random;
  }

  /** How many calls have failed with EIO or ENOSPC. */
  get errorCount(): number {
    return this.#errorCount;
  }

  get openFiles(): number {
    return this.#openFiles;
  }

  /** The files at or below `path`, to look at without a simulated call. */
  files(path = "", view: View = "cached"): Map<string, SimFile> {
    return this.#tree.files(path, view);
  }

  /** What a directory holds, likewise. Empty if there is none. */
  entries(path: string, view: View = "cached"): ReadonlyMap<string, SimFile | Directory> {
    const node = this.#tree.find(path, view);
    return node instanceof Directory ? node[view] : new Map();
  }

  /** Kills the processes that have calls in flight, and loses what was not flushed: by default, a random part. */
  losePower(loss?: Loss): void {
    for (const call of [...this.#inFlight]) call.process.crash();
    this.#locks.clear();
    this.#tree.losePower(this.#random, () => loss ?? this.#random.pick(losses));
  }

  /** Calls that match do not finish until the stall is cancelled. */
  stall(filter: OperationFilter = () => true): Timer {
    const stall: OperationFilter = (operation) => filter(operation);
    this.#stalls.add(stall);
    return {
      cancel: () => {
        this.#stalls.delete(stall);
        for (const call of this.#stalled.splice(0)) this.#schedule(call);
      },
    };
  }

  /** The next call that matches fails with EIO. A write leaves a prefix; a sync loses its pages for good. */
  failNext(filter: OperationFilter): Timer {
    const failure: OperationFilter = (operation) => filter(operation);
    this.#failures.add(failure);
    return { cancel: () => this.#failures.delete(failure) };
  }

  /** Calls `observer` as each call begins. */
  observe(observer: (operation: DiskOperation) => void): Timer {
    this.#observers.add(observer);
    return { cancel: () => this.#observers.delete(observer) };
  }

  /** Fills the disk with somebody else's data until this much is left. Infinity removes the limit. */
  setFreeBytes(freeBytes: number): void {
    this.#capacityBytes = this.#usedBytes() + freeBytes;
  }

  flipBit(path: string, position = this.#random.below(this.#tree.file(path).size)): void {
    this.#tree.file(path).flipBit(position, this.#random.below(8));
  }

  shorten(path: string, sizeBytes: number): void {
    this.#tree.file(path).shorten(sizeBytes);
  }

  /** Makes a file or a directory vanish. */
  destroy(path: string): void {
    this.#tree.destroy(path);
  }

  wipe(): void {
    this.#tree = new FileTree();
  }

  /** The disk as `process` sees it. Its crash keeps the page cache; calls in flight may or may not have happened. */
  attach(process: SimProcess): Disk {
    process.onExit(() => this.#interrupt(process));
    const call = <T>(kind: DiskOperation["kind"], path: string, effect: () => T): Promise<T> =>
      this.#call(process, { kind, path }, (course) => (course === "failing" ? (undefined as T) : effect()));
    return {
      open: (path, options) => call("open", path, () => this.#open(process, path, options?.create === true)),
      readFile: (path) => call("readFile", path, () => Buffer.from(this.#tree.file(path).cached)),
      list: (path) => call("list", path, () => [...this.#tree.directory(path).cached.keys()].sort()),
      makeDirectory: (path) => call("makeDirectory", path, () => this.#tree.makeDirectory(path)),
      rename: (paths) => call("rename", paths.to, () => this.#tree.rename(paths)),
      remove: (path) =>
        this.#call(process, { kind: "remove", path }, (course) => {
          this.#tree.remove(path, () => course === "whole" || this.#random.chance(0.7));
        }),
      syncDirectory: (path) => {
        const sequence = this.#tree.sequence;
        return call("syncDirectory", path, () => this.#tree.flush(this.#tree.directory(path), sequence));
      },
      freeBytes: (path) => call("freeBytes", path, () => Math.min(2 ** 40, this.#freeBytes())),
      lock: (path) =>
        call("lock", path, (): Lock | undefined => {
          this.#tree.directory(path);
          if (this.#locks.get(path)?.alive) return undefined;
          this.#locks.set(path, process);
          return { release: () => call("release", path, () => void this.#locks.delete(path)) };
        }),
    };
  }

  #open(process: SimProcess, path: string, create: boolean): File {
    if (create && this.#tree.find(path) === undefined) {
      if (this.#freeBytes() === 0) throw this.#error("ENOSPC", `open ${path}`);
      this.#tree.createFile(path);
    }
    const file = this.#tree.file(path);
    let closed = false;
    if (process.alive) this.#openFiles++;
    const call = <T>(kind: keyof File, effect: (course: Course) => T): Promise<T> =>
      closed ? Promise.reject(systemError("EBADF", `${kind} ${path}`)) : this.#call(process, { kind, path }, effect);
    return {
      read: ({ position, length }) =>
        call("read", () => Buffer.from(file.cached.subarray(position, position + length))),
      write: (buffers, position) =>
        call("write", (course) => {
          const bytes = Buffer.concat(buffers);
          const wanted = course === "whole" ? bytes.length : this.#random.integer(0, bytes.length);
          const room = Math.max(0, file.size + this.#freeBytes() - position);
          file.write(bytes.subarray(0, Math.min(wanted, room)), position);
          if (wanted > room) throw this.#error("ENOSPC", `write ${path}`);
        }),
      sync: () => {
        const sequence = file.sequence;
        return call("sync", (course) => (course === "failing" ? file.failFlush(sequence) : file.flush(sequence)));
      },
      truncate: (sizeBytes) =>
        call("truncate", (course) => (course === "failing" ? undefined : file.truncate(sizeBytes))),
      size: () => call("size", () => file.size),
      close: () => {
        if (closed) return Promise.resolve();
        const closing = call("close", () => undefined);
        closed = true;
        if (process.alive) this.#openFiles--;
        return closing;
      },
    };
  }

  #call<T>(process: SimProcess, { kind, path }: DiskOperation, effect: (course: Course) => T): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      if (!process.alive) return;
      const perform = (course: Course): void => {
        try {
          const result = effect(course);
          if (course === "failing") throw this.#error("EIO", `${kind} ${path}`);
          process.deliver(() => resolve(result));
        } catch (error) {
          process.deliver(() => reject(error));
        }
      };
      const call: Call = { kind, path, process, perform };
      this.#inFlight.add(call);
      this.#schedule(call);
      for (const observer of this.#observers) observer(call);
    });
  }

  #schedule(call: Call): void {
    const typicalMs = call.kind === "sync" || call.kind === "syncDirectory" ? this.latency.syncMs : this.latency.callMs;
    this.#scheduler.after(typicalMs * this.#random.scale(0.25, 4), () => this.#finish(call));
  }

  #finish(call: Call): void {
    if (!this.#inFlight.has(call)) return;
    for (const stall of this.#stalls) {
      if (!stall(call)) continue;
      this.#stalled.push(call);
      return;
    }
    this.#inFlight.delete(call);
    for (const failure of this.#failures) {
      if (!failure(call)) continue;
      this.#failures.delete(failure);
      call.perform("failing");
      return;
    }
    call.perform("whole");
  }

  #interrupt(process: SimProcess): void {
    this.#openFiles = 0;
    for (const call of this.#inFlight) {
      if (call.process !== process) continue;
      this.#inFlight.delete(call);
      if (this.#random.chance(0.5)) call.perform(this.#random.chance(0.5) ? "whole" : "interrupted");
    }
  }

  #usedBytes(): number {
    let bytes = 0;
    for (const file of this.#tree.files().values()) bytes += file.size;
    return bytes;
  }

  #freeBytes(): number {
    const capacity = this.#capacityBytes;
    return Number.isFinite(capacity) ? Math.max(0, capacity - this.#usedBytes()) : capacity;
  }

  #error(code: "EIO" | "ENOSPC", what: string): Error {
    this.#errorCount++;
    return systemError(code, what);
  }
}
