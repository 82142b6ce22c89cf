import type { Clock } from "../platform/clock.js";

/**
 * Monotonic time less this process's own pauses. A broker that was frozen, or whose event loop was blocked, heard
 * nothing meanwhile, and must not take that for the silence or the slowness of others.
 */
export class AwakeClock {
  readonly #clock: Clock;
  readonly #longestGapMs: number;
  #tickedAtMs: number;
  #pausedMs = 0;

  /** The owner calls `tick` every `tickMs`. Whatever a gap between two ticks exceeds twice that counts as a pause. */
  constructor(clock: Clock, tickMs: number) {
    this.#clock = clock;
    this.#longestGapMs = 2 * tickMs;
    this.#tickedAtMs = clock.nowMs();
  }

  nowMs(): number {
    return Math.min(this.#clock.nowMs(), this.#tickedAtMs + this.#longestGapMs) - this.#pausedMs;
  }

  tick(): void {
    const nowMs = this.#clock.nowMs();
    this.#pausedMs += Math.max(0, nowMs - this.#tickedAtMs - this.#longestGapMs);
    this.#tickedAtMs = nowMs;
  }
}
