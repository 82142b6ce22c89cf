import type { Clock, Timer } from "../../src/platform/clock.js";
import { type EventOwner, EventQueue, SimEvent } from "./event-queue.js";

const stepsPerTurn = 128;
const maxEventsPerInstant = 50_000;
const defaultLimitMs = 600_000;
/** The wall clock at simulated time zero. */
export const simulatedEpochMs = Date.UTC(2030, 0, 1);

/** The simulation cannot go on, or what it waited for did not happen in time. */
export class StuckError extends Error {
  override readonly name = "StuckError";
}

/**
 * Simulated time. It passes only while somebody awaits `run`, `sleep` or `until`, and jumps from event to event:
 *
 *     const file = await scheduler.run(disk.open("/a", { create: true }));
 *
 * An exception in an event, or an unhandled rejection, rejects those calls and all later ones.
 */
export class Scheduler {
  readonly #queue = new EventQueue();
  readonly #waiters = new Set<(error: unknown) => void>();
  readonly #observers = new Set<() => void>();
  #nowMs = 0;
  #sequence = 0;
  #eventCount = 0;
  #eventsThisInstant = 0;
  #stepsQueued = 0;
  #failure: { readonly error: unknown } | undefined;

  get nowMs(): number {
    return this.#nowMs;
  }

  get eventCount(): number {
    return this.#eventCount;
  }

  after(delayMs: number, callback: () => void, owner?: EventOwner): Timer {
    if (!(delayMs >= 0)) throw new TypeError(`A delay of ${delayMs} ms cannot be scheduled.`);
    const event = new SimEvent(this.#nowMs + delayMs, this.#sequence++, callback, owner);
    this.#queue.push(event);
    return event;
  }

  /** Gives an event that its owner held back its old place in the order. */
  requeue(event: SimEvent): void {
    this.#queue.push(event);
  }

  /** Lets time pass until `task` settles. Calls may nest and overlap. */
  run<T>(task: Promise<T> | (() => Promise<T>), { limitMs = defaultLimitMs, what = "the task" } = {}): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const work = typeof task === "function" ? task() : task;
      const limit = this.after(limitMs, () => fail(new StuckError(`Waited ${limitMs} ms in vain for ${what}.`)));
      const leave = (): void => {
        limit.cancel();
        this.#waiters.delete(fail);
      };
      const fail = (error: unknown): void => {
        leave();
        reject(error);
      };
      work.then((value) => {
        leave();
        resolve(value);
      }, fail);
      if (this.#failure !== undefined) return fail(this.#failure.error);
      this.#waiters.add(fail);
      if (this.#stepsQueued > 0) return;
      process.on("unhandledRejection", this.fail);
      this.#queueSteps();
    });
  }

  sleep(delayMs: number): Promise<void> {
    return this.run(new Promise<void>((resolve) => this.after(delayMs, resolve)), { limitMs: delayMs + 1 });
  }

  /** Lets time pass until `condition` holds. It is tested after every event. */
  async until(condition: () => boolean, { limitMs = 60_000, what = String(condition) } = {}): Promise<void> {
    if (condition()) return;
    let watch: Timer | undefined;
    const met = new Promise<void>((resolve) => {
      watch = this.observe(() => {
        if (condition()) this.after(0, resolve);
        else return;
        watch?.cancel();
      });
    });
    await this.run(met, { limitMs, what }).finally(() => watch?.cancel());
  }

  /** Calls `observer` between events, when all their microtasks have run. */
  observe(observer: () => void): Timer {
    this.#observers.add(observer);
    return { cancel: () => this.#observers.delete(observer) };
  }

  /** Ends the simulation. The first failure is the one that counts. */
  readonly fail = (error: unknown): void => {
    this.#failure ??= { error };
    for (const waiter of this.#waiters) waiter(this.#failure.error);
  };

  // Node drains microtasks and reports unhandled rejections between any two immediates, even those of one turn of
  // its loop. So queueing many at once isolates each event as a real one is, without a system call for each.
  #queueSteps(): void {
    this.#stepsQueued = stepsPerTurn;
    for (let step = 0; step < stepsPerTurn; step++) setImmediate(this.#step);
  }

  readonly #step = (): void => {
    try {
      if (this.#waiters.size > 0) this.#runNextEvent();
    } catch (error) {
      this.fail(error);
    }
    if (--this.#stepsQueued > 0) return;
    if (this.#waiters.size > 0) this.#queueSteps();
    else process.off("unhandledRejection", this.fail);
  };

  #runNextEvent(): void {
    for (const observer of this.#observers) observer();
    for (let event = this.#queue.pop(); event !== undefined; event = this.#queue.pop()) {
      const callback = event.callback;
      if (callback === undefined) continue;
      if (event.atMs > this.#nowMs) {
        this.#nowMs = event.atMs;
        this.#eventsThisInstant = 0;
      }
      if (event.owner?.admits(event) === false) continue;
      if (++this.#eventsThisInstant > maxEventsPerInstant) {
        throw new StuckError(`Livelock: ${maxEventsPerInstant} events ran while no time passed. The last: ${callback}`);
      }
      this.#eventCount++;
      callback();
      return;
    }
  }
}

/** One run of one program, and its `Clock`. After `crash`, none of its timers or I/O ever completes. */
export class SimProcess implements Clock, EventOwner {
  readonly scheduler: Scheduler;
  readonly #originMs: number;
  readonly #exitListeners: (() => void)[] = [];
  #wallOffsetMs: number;
  #state: "running" | "paused" | "dead" = "running";
  #heldBack: SimEvent[] = [];

  constructor(scheduler: Scheduler, { originMs = 0, wallOffsetMs = 0 } = {}) {
    this.scheduler = scheduler;
    this.#originMs = originMs - scheduler.nowMs;
    this.#wallOffsetMs = wallOffsetMs;
  }

  get alive(): boolean {
    return this.#state !== "dead";
  }

  get paused(): boolean {
    return this.#state === "paused";
  }

  nowMs(): number {
    return this.#originMs + this.scheduler.nowMs;
  }

  wallMs(): number {
    return Math.floor(simulatedEpochMs + this.#wallOffsetMs + this.scheduler.nowMs);
  }

  /** As in Node, a timer takes at least a millisecond. */
  after(delayMs: number, callback: () => void): Timer {
    return this.scheduler.after(Math.max(1, delayMs), callback, this);
  }

  soon(callback: () => void): void {
    this.scheduler.after(0, callback, this);
  }

  /** Hands the process the outcome of some I/O: now if it runs, on `resume` if it is paused, never if it is dead. */
  deliver(callback: () => void): void {
    if (this.#state === "running") callback();
    else this.soon(callback);
  }

  stepWallClock(deltaMs: number): void {
    this.#wallOffsetMs += deltaMs;
  }

  pause(): void {
    if (this.#state === "running") this.#state = "paused";
  }

  resume(): void {
    if (this.#state !== "paused") return;
    this.#state = "running";
    for (const event of this.#heldBack.splice(0)) this.scheduler.requeue(event);
  }

  crash(): void {
    if (this.#state === "dead") return;
    this.#state = "dead";
    this.#heldBack = [];
    for (const listener of this.#exitListeners.splice(0)) listener();
  }

  /** For what the kernel does when a process ends: closing sockets, releasing locks. */
  onExit(listener: () => void): void {
    this.#exitListeners.push(listener);
  }

  admits(event: SimEvent): boolean {
    if (this.#state === "paused") this.#heldBack.push(event);
    return this.#state === "running";
  }
}
