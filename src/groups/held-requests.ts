import { TidemarkError } from "../platform/errors.js";

interface Held<Answer> {
  readonly resolve: (answer: Answer | Promise<Answer>) => void;
  readonly reject: (error: Error) => void;
  readonly detach: () => void;
}

export interface HoldOptions {
  readonly signal: AbortSignal | undefined;
  readonly onAbort?: () => void;
}

/** Requests of one kind that wait for their group, at most one for each member. */
export class HeldRequests<Answer> {
  readonly #held = new Map<string, Held<Answer>>();

  /** The member must have no other; see `answer` and `refuse`. */
  hold(memberId: string, { signal, onAbort }: HoldOptions): Promise<Answer> {
    return new Promise((resolve, reject) => {
      const abort = (): void => {
        this.refuse(memberId, aborted);
        onAbort?.();
      };
      signal?.addEventListener("abort", abort);
      this.#held.set(memberId, { resolve, reject, detach: () => signal?.removeEventListener("abort", abort) });
    });
  }

  /** `answer` is called only if a request is held. */
  answer(memberId: string, answer: () => Answer | Promise<Answer>): void {
    this.#take(memberId)?.resolve(answer());
  }

  refuse(memberId: string, error: () => Error): void {
    this.#take(memberId)?.reject(error());
  }

  refuseAll(error: () => Error): void {
    for (const memberId of this.#held.keys()) this.refuse(memberId, error);
  }

  #take(memberId: string): Held<Answer> | undefined {
    const held = this.#held.get(memberId);
    this.#held.delete(memberId);
    held?.detach();
    return held;
  }
}

export function aborted(): TidemarkError {
  return new TidemarkError("ABORTED", "The caller stopped waiting for the group.");
}
