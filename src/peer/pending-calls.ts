import type { Clock, Timer } from "../platform/clock.js";
import type { TidemarkError } from "../platform/errors.js";
import type { Frame } from "./frame.js";

export interface PendingCall {
  readonly timeoutMs: number;
  /** Until this is true, the call has certainly had no effect. */
  sent: boolean;
  /** Throws `LinkProblem`, leaving the call unsettled, if the reply does not decode. */
  resolve(reply: Frame): void;
  reject(error: TidemarkError): void;
}

/** Calls that await an answer, under one timer. Most end in time, so ending one leaves the timer alone. */
export class PendingCalls {
  readonly #clock: Clock;
  readonly #onExpired: (call: PendingCall) => void;
  readonly #calls = new Map<number, { readonly call: PendingCall; readonly dueMs: number }>();
  #lastId = 0;
  #timer: Timer | undefined;
  #timerDueMs = Number.POSITIVE_INFINITY;

  constructor(clock: Clock, onExpired: (call: PendingCall) => void) {
    this.#clock = clock;
    this.#onExpired = onExpired;
  }

  get size(): number {
    return this.#calls.size;
  }

  /** Never 0, which stands for no call. */
  nextId(): number {
    this.#lastId = (this.#lastId % 0xffff_ffff) + 1;
    return this.#lastId;
  }

  add(id: number, call: PendingCall): void {
    const dueMs = this.#clock.nowMs() + call.timeoutMs;
    this.#calls.set(id, { call, dueMs });
    if (dueMs < this.#timerDueMs) this.#arm(dueMs);
  }

  get(id: number): PendingCall | undefined {
    return this.#calls.get(id)?.call;
  }

  delete(id: number): void {
    this.#calls.delete(id);
  }

  takeAll(): PendingCall[] {
    const calls = Array.from(this.#calls.values(), ({ call }) => call);
    this.#calls.clear();
    this.#disarm();
    return calls;
  }

  #arm(dueMs: number): void {
    this.#disarm();
    this.#timerDueMs = dueMs;
    // After a pause of our own, timers run before sockets are read. `soon` lets waiting replies in first.
    this.#timer = this.#clock.after(Math.max(0, dueMs - this.#clock.nowMs()), () => {
      if (this.#calls.size === 0) this.#disarm();
      else this.#clock.soon(() => this.#expire(dueMs));
    });
  }

  #disarm(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
    this.#timerDueMs = Number.POSITIVE_INFINITY;
  }

  #expire(firedForMs: number): void {
    this.#disarm();
    // Rounding can leave the clock a hair short of the moment that the timer was set for.
    const nowMs = Math.max(firedForMs, this.#clock.nowMs());
    let nextDueMs = Number.POSITIVE_INFINITY;
    const expired: PendingCall[] = [];
    for (const [id, { call, dueMs }] of this.#calls) {
      if (dueMs > nowMs) nextDueMs = Math.min(nextDueMs, dueMs);
      else {
        this.#calls.delete(id);
        expired.push(call);
      }
    }
    if (nextDueMs < Number.POSITIVE_INFINITY) this.#arm(nextDueMs);
    for (const call of expired) this.#onExpired(call);
  }
}
