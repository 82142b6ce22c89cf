import type { Clock, Timer } from "../clock.js";

/** Node runs a timer with a longer delay at once. */
const maxTimeoutMs = 2 ** 31 - 1;

export const nodeClock: Clock = {
  nowMs: () => performance.now(),
  wallMs: () => Date.now(),
  after(delayMs: number, callback: () => void): Timer {
    const dueMs = performance.now() + delayMs;
    const arm = (waitMs: number): NodeJS.Timeout =>
      setTimeout(fire, Math.min(Math.max(Math.ceil(waitMs), 1), maxTimeoutMs));
    // Node's timers can run a little early by `nowMs`, and a caller that compared the two would miss its deadline.
    const fire = (): void => {
      const leftMs = dueMs - performance.now();
      if (leftMs > 0) timeout = arm(leftMs);
      else callback();
    };
    let timeout = arm(delayMs);
    return { cancel: () => clearTimeout(timeout) };
  },
  soon(callback: () => void): void {
    setImmediate(callback);
  },
};
