import { silentLogger } from "../../src/platform/logger.js";
import type { Log, LogSettings } from "../../src/storage/log.js";
import { LogStore, type LogStoreLimits } from "../../src/storage/log-store.js";
import { Scheduler, SimProcess } from "../sim/scheduler.js";
import { type DiskOperation, SimDisk } from "../sim/sim-disk.js";
import type { Loss } from "../sim/sim-file.js";
import { SimRandom } from "../sim/sim-random.js";
import { defaultLimits, defaultSettings, orders, RecordingListener } from "./fixtures.js";

export const dataDir = "/data";

export const segmentCall =
  (kind: DiskOperation["kind"]) =>
  (operation: DiskOperation): boolean =>
    operation.kind === kind && operation.path.endsWith(".log");

/** A store with one open log, on a simulated disk. Use it inside `simulate`. */
export class SimStore {
  readonly scheduler = new Scheduler();
  readonly random: SimRandom;
  readonly disk: SimDisk;
  process = new SimProcess(this.scheduler);
  listener = new RecordingListener();
  settings: LogSettings;
  flushes = 0;
  store!: LogStore;
  log!: Log;
  readonly #limits: LogStoreLimits;

  constructor(options: SimStoreOptions) {
    this.random = new SimRandom(options.seed ?? 1);
    this.disk = new SimDisk(this.scheduler, this.random.fork("disk"));
    this.settings = { ...defaultSettings, ...options.settings };
    this.#limits = { ...defaultLimits, ...options.limits };
  }

  /** Starts a new process; the last one, if it still runs, is killed. */
  async startStore(): Promise<LogStore> {
    this.process.crash();
    this.process = new SimProcess(this.scheduler);
    const disk = this.disk.attach(this.process);
    await disk.makeDirectory(dataDir);
    await disk.syncDirectory("/");
    const platform = { clock: this.process, disk, random: this.random };
    const onFlush = (): void => void this.flushes++;
    this.store = await LogStore.open({ platform, logger: silentLogger, dataDir, limits: this.#limits, onFlush });
    return this.store;
  }

  async start(): Promise<Log> {
    await this.startStore();
    return await this.openLog();
  }

  async openLog(): Promise<Log> {
    this.listener = new RecordingListener();
    this.log = await this.store.openLog(orders, this.settings, this.listener);
    return this.log;
  }

  losePower(loss?: Loss): void {
    this.process.crash();
    this.disk.losePower(loss);
  }

  durable(): Promise<void> {
    return this.listener.until(() => this.log.durableOffset === this.log.endOffset);
  }
}

export interface SimStoreOptions {
  readonly seed?: number;
  readonly settings?: Partial<LogSettings>;
  readonly limits?: Partial<LogStoreLimits>;
}

export function simulate(options: SimStoreOptions, story: (sim: SimStore) => Promise<void>): Promise<void> {
  const sim = new SimStore(options);
  return sim.scheduler.run(async () => {
    await sim.start();
    await story(sim);
  });
}
