import { rethrowBug } from "../platform/assert.js";
import type { Clock, Timer } from "../platform/clock.js";
import { messageOf } from "../platform/errors.js";
import type { Logger } from "../platform/logger.js";
import { scanChunkBytes } from "./batch-scan.js";
import type { ReadRequest } from "./log.js";

/** Keeps the first pass out of the way of the recoveries and elections that follow a start. */
const firstPassDelayMs = 1000;
const maxTimerMs = 2 ** 31 - 1;

export interface Scrubbed {
  readonly endOffset: number;
  /** Checks part of the range on the disk. The log itself records and reports the damage. */
  scrub(request: ReadRequest): Promise<{ bytes: number; nextOffset: number }>;
}

export interface ScrubberOptions {
  readonly clock: Clock;
  readonly logger: Logger;
  readonly bytesPerSecond: number;
  readonly intervalMs: number;
}

/** Reads every log in turn, slowly, so that damage is found while other replicas can still mend it. */
export class Scrubber {
  readonly #options: ScrubberOptions;
  readonly #dueMs = new Map<Scrubbed, number>();
  #pass: { log: Scrubbed; offset: number; endOffset: number } | undefined;
  /** Set while waiting for a pass to fall due. */
  #idle: { timer: Timer; untilMs: number } | undefined;
  #pause: Timer | undefined;
  #busy = false;
  #scrubbedBytes = 0;

  constructor(options: ScrubberOptions) {
    this.#options = options;
  }

  get scrubbedBytes(): number {
    return this.#scrubbedBytes;
  }

  add(log: Scrubbed): void {
    if (this.#options.bytesPerSecond <= 0) return;
    const dueMs = this.#options.clock.nowMs() + Math.min(firstPassDelayMs, this.#options.intervalMs);
    this.#dueMs.set(log, dueMs);
    if (!this.#busy && dueMs < (this.#idle?.untilMs ?? Infinity)) this.#idleUntil(dueMs);
  }

  remove(log: Scrubbed): void {
    this.#dueMs.delete(log);
    if (this.#pass?.log === log) this.#pass = undefined;
    if (this.#dueMs.size > 0) return;
    this.#idle?.timer.cancel();
    this.#idle = undefined;
    if (this.#pause === undefined) return;
    this.#pause.cancel();
    this.#pause = undefined;
    this.#busy = false;
  }

  #idleUntil(untilMs: number): void {
    const { clock } = this.#options;
    this.#idle?.timer.cancel();
    const timer = clock.after(Math.min(maxTimerMs, Math.ceil(untilMs - clock.nowMs())), () => void this.#step());
    this.#idle = { timer, untilMs };
  }

  #beginPass(): void {
    const nowMs = this.#options.clock.nowMs();
    let next: [Scrubbed, number] | undefined;
    for (const entry of this.#dueMs) if (entry[1] < (next?.[1] ?? Infinity)) next = entry;
    if (next === undefined) return;
    const [log, dueMs] = next;
    if (dueMs > nowMs) {
      this.#idleUntil(dueMs);
    } else {
      this.#dueMs.set(log, nowMs + this.#options.intervalMs);
      this.#pass = { log, offset: 0, endOffset: log.endOffset };
    }
  }

  async #step(): Promise<void> {
    const { clock, logger, bytesPerSecond } = this.#options;
    this.#idle = this.#pause = undefined;
    if (this.#pass === undefined) this.#beginPass();
    const pass = this.#pass;
    this.#busy = pass !== undefined;
    if (pass === undefined) return;

    const maxBytes = Math.min(scanChunkBytes, Math.ceil(bytesPerSecond / 4));
    const { bytes, nextOffset } = await pass.log.scrub({ ...pass, maxBytes }).catch((error: unknown) => {
      rethrowBug(error);
      if (this.#pass === pass) logger.warn({ error: messageOf(error) }, "scrub of a log abandoned until its next pass");
      return { bytes: 0, nextOffset: pass.endOffset };
    });
    this.#scrubbedBytes += bytes;
    pass.offset = nextOffset;
    if (nextOffset >= pass.endOffset) this.#pass = undefined;
    this.#busy = this.#dueMs.size > 0;
    if (this.#busy) this.#pause = clock.after(Math.ceil((bytes / bytesPerSecond) * 1000), () => void this.#step());
  }
}
