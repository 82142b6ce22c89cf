import type { Clock } from "../../platform/clock.js";
import { TidemarkError } from "../../platform/errors.js";
import { formatDuration } from "../../platform/units.js";
import type { GroupHooks } from "../options.js";

type Argument<Name extends keyof GroupHooks> = Parameters<NonNullable<GroupHooks[Name]>>[0];

/** Whether `work` settled in time. It goes on either way. */
export async function settlesWithin(clock: Clock, timeoutMs: number, work: Promise<unknown>): Promise<boolean> {
  let expire = (_: boolean): void => {};
  const late = new Promise<boolean>((resolve) => {
    expire = resolve;
  });
  const timer = clock.after(timeoutMs, () => expire(false));
  try {
    return await Promise.race([work.then(() => true), late]);
  } finally {
    timer.cancel();
  }
}

/** Runs the user's hooks one at a time, in the order of their causes. One that throws or hangs ends the consumer. */
export class Hooks {
  readonly #clock: Clock;
  readonly #hooks: GroupHooks;
  readonly #timeoutMs: number;
  readonly #onFailure: (error: unknown) => void;
  #last: Promise<void> = Promise.resolve();

  constructor(clock: Clock, hooks: GroupHooks, timeoutMs: number, onFailure: (error: unknown) => void) {
    this.#clock = clock;
    this.#hooks = hooks;
    this.#timeoutMs = timeoutMs;
    this.#onFailure = onFailure;
  }

  /** Resolves once every hook so far has run. */
  get idle(): Promise<void> {
    return this.#last;
  }

  /** Never rejects. `argument` is worked out when the hook's turn comes, and undefined skips it. */
  run<Name extends keyof GroupHooks>(name: Name, argument: () => Argument<Name> | undefined): Promise<void> {
    const hook = this.#hooks[name] as ((argument: Argument<Name>) => unknown) | undefined;
    this.#last = this.#last
      .then(async () => {
        const given = argument();
        if (hook === undefined || given === undefined) return;
        if (await settlesWithin(this.#clock, this.#timeoutMs, Promise.resolve(hook(given)))) return;
        const reason = `The hook ${name} did not finish within rebalanceTimeoutMs (${formatDuration(this.#timeoutMs)}). To end the consumer from a hook, call stop() and not close().`;
        throw new TidemarkError("TIMED_OUT", reason);
      })
      .catch(this.#onFailure);
    return this.#last;
  }
}
