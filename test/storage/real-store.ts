import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { silentLogger } from "../../src/platform/logger.js";
import { nodePlatform } from "../../src/platform/node/platform.js";
import type { Log, LogSettings } from "../../src/storage/log.js";
import { LogStore, type LogStoreLimits } from "../../src/storage/log-store.js";
import { defaultLimits, defaultSettings, orders, RecordingListener } from "./fixtures.js";

export async function temporaryFolder(): Promise<string> {
  const path = await mkdtemp(join(tmpdir(), "tidemark-storage-"));
  onTestFinished(() => rm(path, { recursive: true, force: true }));
  return path;
}

export async function editFile(path: string, edit: (bytes: Buffer) => unknown): Promise<void> {
  const bytes = await readFile(path);
  edit(bytes);
  await writeFile(path, bytes);
}

export function flipBit(path: string, position: number, bit = 0): Promise<void> {
  return editFile(path, (bytes) => bytes.writeUInt8(bytes.readUInt8(position) ^ (1 << bit), position));
}

/** A store with one open log in a temporary folder. It is closed and removed when the test ends. */
export class RealStore {
  readonly dataDir: string;
  readonly settings: LogSettings;
  readonly #limits: LogStoreLimits;
  listener = new RecordingListener();
  store!: LogStore;
  log!: Log;

  private constructor(dataDir: string, settings: LogSettings, limits: LogStoreLimits) {
    this.dataDir = dataDir;
    this.settings = settings;
    this.#limits = limits;
  }

  static async open(settings: Partial<LogSettings> = {}, limits: Partial<LogStoreLimits> = {}): Promise<RealStore> {
    const folder = await temporaryFolder();
    const real = new RealStore(folder, { ...defaultSettings, ...settings }, { ...defaultLimits, ...limits });
    await real.restart();
    onTestFinished(() => real.store.close());
    return real;
  }

  /** Closes the store, lets `meanwhile` at its files, and opens it again. */
  async restart(meanwhile?: () => Promise<unknown>): Promise<Log> {
    await this.store?.close({ brokerEpoch: 9 });
    await meanwhile?.();
    const { dataDir } = this;
    const options = { platform: nodePlatform(), logger: silentLogger, dataDir, limits: this.#limits, onFlush() {} };
    this.store = await LogStore.open(options);
    this.listener = new RecordingListener();
    this.log = await this.store.openLog(orders, this.settings, this.listener);
    return this.log;
  }

  durable(): Promise<void> {
    return this.listener.until(() => this.log.durableOffset === this.log.endOffset);
  }
}
