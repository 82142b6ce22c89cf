import type { Clock } from "../../platform/clock.js";
import type { LogFields, Logger } from "../../platform/logger.js";
import type { KafkaMetrics } from "./metrics.js";

const windowMs = 10_000;
const linesPerWindow = 100;

/** One line for each refusal, up to a rate at which a client in a loop cannot fill the disk. */
export class RefusalLog {
  readonly #clock: Clock;
  readonly #logger: Logger;
  readonly #metrics: KafkaMetrics;
  #windowEndMs = Number.NEGATIVE_INFINITY;
  #lines = 0;

  constructor({ clock, logger }: { clock: Clock; logger: Logger }, metrics: KafkaMetrics) {
    this.#clock = clock;
    this.#logger = logger;
    this.#metrics = metrics;
  }

  note(fields: LogFields & { readonly cause: string }, message: string): void {
    this.#metrics.refused();
    if (this.#clock.nowMs() >= this.#windowEndMs) {
      this.#windowEndMs = this.#clock.nowMs() + windowMs;
      this.#lines = 0;
    }
    if (++this.#lines <= linesPerWindow) this.#logger.warn(fields, message);
    else if (this.#lines === linesPerWindow + 1) this.#logger.warn({ windowMs }, "too many Kafka refusals to log each");
  }
}
