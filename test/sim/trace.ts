import { createHash } from "node:crypto";
import type { LogFields, Logger } from "../../src/platform/logger.js";
import type { Scheduler } from "./scheduler.js";

/** What happened in a run, a line per event, in simulated time. */
export class Trace {
  readonly lines: string[] = [];
  readonly #scheduler: Scheduler;
  readonly #verbose: boolean;
  readonly #hash = createHash("sha256");

  /** With `verbose` it also keeps details, which the digest leaves out. */
  constructor(scheduler: Scheduler, { verbose = false } = {}) {
    this.#scheduler = scheduler;
    this.#verbose = verbose;
  }

  add(source: string, text: string): void {
    this.#hash.update(this.#append(source, text));
  }

  detail(source: string, text: () => string): void {
    if (this.#verbose) this.#append(source, text());
  }

  /** Differs between two runs unless they had the same lines, events and length. */
  digest(): string {
    return this.#hash.copy().update(`${this.#scheduler.eventCount} ${this.#scheduler.nowMs}`).digest("hex");
  }

  /** A logger that writes here while `isLive`. */
  logger(source: string, isLive: () => boolean, bound: LogFields = {}): Logger {
    const line = (fields: LogFields, message: string): string => message + formatFields({ ...bound, ...fields });
    const level = (prefix: string) => (fields: LogFields, message: string) => {
      if (isLive()) this.add(source, prefix + line(fields, message));
    };
    return {
      debug: (fields, message) => {
        if (isLive()) this.detail(source, () => line(fields, message));
      },
      info: level(""),
      warn: level("warning: "),
      error: level("error: "),
      child: (fields) => this.logger(source, isLive, { ...bound, ...fields }),
    };
  }

  #append(source: string, text: string): string {
    const line = `${this.#scheduler.nowMs.toFixed(2).padStart(9)} ${source.padEnd(8)} ${text}`;
    this.lines.push(line);
    return line;
  }
}

function formatFields(fields: LogFields): string {
  let text = "";
  for (const [name, value] of Object.entries(fields)) {
    if (value !== undefined) text += ` ${name}=${JSON.stringify(value instanceof Error ? value.message : value)}`;
  }
  return text;
}
