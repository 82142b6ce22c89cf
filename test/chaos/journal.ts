import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";

/** The timeline of one run, and how it ends: the first failure, from wherever it comes, stops everything. */
export class Journal {
  /** Resolves to the first failure. */
  readonly failed: Promise<unknown>;
  readonly #path: string;
  readonly #echo: boolean;
  readonly #startMs = performance.now();
  #ended = false;
  #onFailure: (error: unknown) => void = () => {};

  constructor(folder: string, { echo }: { echo: boolean }) {
    this.#path = join(folder, "timeline.log");
    this.#echo = echo;
    this.failed = new Promise((resolve) => {
      this.#onFailure = resolve;
    });
  }

  get seconds(): number {
    return (performance.now() - this.#startMs) / 1000;
  }

  /** Lines carry the wall clock too, as the brokers' logs do. */
  note(text: string): void {
    if (this.#ended) return;
    const line = `${new Date().toISOString()} ${this.seconds.toFixed(1).padStart(7)} s  ${text}`;
    appendFileSync(this.#path, `${line}\n`);
    if (this.#echo) console.log(line);
  }

  readonly fail = (error: unknown): void => {
    this.note(`FAILED: ${error}`);
    this.end();
    this.#onFailure(error);
  };

  end(): void {
    this.#ended = true;
  }

  /** Never resolves once the run has ended, so that no fault goes on while the run is being cleared away. */
  async sleep(delayMs: number): Promise<void> {
    await delay(delayMs);
    if (this.#ended) await new Promise(() => {});
  }
}
