import { setMaxListeners } from "node:events";
import { aborted } from "./retry-policy.js";

/** Listens once to each signal, however many sends share it, and not after the last of them has settled. */
export class SignalWatch {
  readonly #onAbort: () => void;
  readonly #users = new Map<AbortSignal, number>();

  constructor(onAbort: () => void) {
    this.#onAbort = onAbort;
  }

  during<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
    const users = this.#users.get(signal) ?? 0;
    if (users === 0) signal.addEventListener("abort", this.#onAbort);
    this.#users.set(signal, users + 1);
    return work.finally(() => this.#leave(signal));
  }

  #leave(signal: AbortSignal): void {
    const users = (this.#users.get(signal) ?? 0) - 1;
    if (users > 0) {
      this.#users.set(signal, users);
      return;
    }
    this.#users.delete(signal);
    signal.removeEventListener("abort", this.#onAbort);
  }
}

/** Stops waiting for `work` when `signal` aborts. The work itself goes on. */
export function unlessAborted<T>(work: Promise<T>, what: string, signal: AbortSignal | undefined): Promise<T> {
  if (signal === undefined) return work;
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(aborted(what, signal));
    if (signal.aborted) abort();
    else signal.addEventListener("abort", abort);
    work.then(resolve, reject).then(() => signal.removeEventListener("abort", abort));
  });
}

/** Follows `signal`, and takes any number of listeners without Node's warning of a leak. */
export function forManyListeners(signal: AbortSignal | undefined): AbortSignal | undefined {
  if (signal === undefined) return undefined;
  const shared = AbortSignal.any([signal]);
  setMaxListeners(0, shared);
  return shared;
}
