import { type Clock, every, type Timer } from "../platform/clock.js";

/** Leaves most of Node's four file threads to appends. */
const concurrency = 2;

export interface Checkpointed {
  /** Rejects only for a bug: a log reports its own failures. */
  checkpoint(): Promise<void>;
}

/** One timer for the checkpoints of all logs. A log that has not changed is not even visited. */
export class CheckpointScheduler {
  readonly #timer: Timer;
  readonly #changed = new Set<Checkpointed>();
  readonly #due = new Set<Checkpointed>();
  readonly #running = new Set<Checkpointed>();

  constructor(clock: Clock, intervalMs: number, onTick: () => void) {
    this.#timer = every(clock, intervalMs, () => {
      for (const log of this.#changed) this.#due.add(log);
      this.#changed.clear();
      this.#pump();
      onTick();
    });
  }

  later(log: Checkpointed): void {
    this.#changed.add(log);
  }

  now(log: Checkpointed): void {
    this.#due.add(log);
    this.#pump();
  }

  forget(log: Checkpointed): void {
    this.#changed.delete(log);
    this.#due.delete(log);
  }

  stop(): void {
    this.#timer.cancel();
  }

  #pump(): void {
    for (const log of this.#due) {
      if (this.#running.size >= concurrency) return;
      if (this.#running.has(log)) continue;
      this.#due.delete(log);
      this.#running.add(log);
      void log.checkpoint().finally(() => {
        this.#running.delete(log);
        this.#pump();
      });
    }
  }
}
