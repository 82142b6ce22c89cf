import type { Clock, Timer } from "../platform/clock.js";
import { messageOf, systemCode, TidemarkError } from "../platform/errors.js";
import type { Logger } from "../platform/logger.js";
import type { RaftStorage } from "./storage.js";
import type { Cluster, DurableState } from "./types.js";

export interface WriterOptions {
  readonly storage: RaftStorage;
  readonly clock: Clock;
  readonly logger: Logger;
  readonly directory: string;
  /** The wait between tries on a full disk. */
  readonly retryMs: number;
  onFatal(error: unknown): void;
}

/** Sees one save at a time through to the end: waits out a full disk, and gives up for good on any other failure. */
export class Writer {
  readonly #options: WriterOptions;
  #attempt: Promise<void> = Promise.resolve();
  #retry: Timer | undefined;
  #isDiskFull = false;
  #isStopped = false;

  constructor(options: WriterOptions) {
    this.#options = options;
  }

  save(cluster: Cluster | undefined, state: DurableState, onSaved: () => void): void {
    const { storage, clock, logger, directory, retryMs, onFatal } = this.#options;
    const saved = (): void => {
      if (this.#isStopped) return;
      if (this.#isDiskFull) logger.info({ directory }, "raft has disk space again");
      this.#isDiskFull = false;
      onSaved();
    };
    const failed = (error: unknown): void => {
      if (this.#isStopped) return;
      const code = systemCode(error);
      if (code !== "ENOSPC" && code !== "EDQUOT") throw code === undefined ? error : storageFailed(directory, error);
      if (!this.#isDiskFull) logger.warn({ directory }, "raft's disk is full; it holds back until there is space");
      this.#isDiskFull = true;
      this.#retry = clock.after(retryMs, () => this.save(cluster, state, onSaved));
    };
    this.#attempt = storage.save(cluster, state).then(saved, failed).catch(onFatal);
  }

  stop(): void {
    this.#isStopped = true;
    this.#retry?.cancel();
  }

  async close(): Promise<void> {
    this.stop();
    await this.#attempt;
    await this.#options.storage.close();
  }
}

function storageFailed(directory: string, cause: unknown): TidemarkError {
  const reason = `Could not write the metadata in ${directory}: ${messageOf(cause)}. Check the disk and restart.`;
  return new TidemarkError("STORAGE_FAILED", reason, {}, { cause });
}
