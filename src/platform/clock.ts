export interface Timer {
  /** Stops the callback from running. Harmless once it has run. */
  cancel(): void;
}

export interface Clock {
  /** Monotonic milliseconds from an arbitrary origin. Every duration is measured with this. */
  nowMs(): number;
  /** Milliseconds since 1970. It may jump either way, so it serves timestamps alone. */
  wallMs(): number;
  after(delayMs: number, callback: () => void): Timer;
  /** Runs `callback` once the I/O events that are ready now have been handled. */
  soon(callback: () => void): void;
}

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

/** Calls `callback` every `intervalMs` until cancelled. Calls missed in a pause are not made up. */
export function every(clock: Clock, intervalMs: number, callback: () => void): Timer {
  const tick = (): void => {
    timer = clock.after(intervalMs, tick);
    callback();
  };
  let timer = clock.after(intervalMs, tick);
  return { cancel: () => timer.cancel() };
}
