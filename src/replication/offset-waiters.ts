interface Waiter {
  readonly endOffset: number;
  readonly deadlineMs: number;
  readonly resolve: () => void;
  readonly reject: (error: Error) => void;
}

/** Writes that wait for a rising offset to pass their end. They share their owner's timer. */
export class OffsetWaiters {
  /** In order of `endOffset`. */
  #waiters: Waiter[] = [];

  get length(): number {
    return this.#waiters.length;
  }

  wait({ endOffset, deadlineMs }: { endOffset: number; deadlineMs: number }): Promise<void> {
    return new Promise((resolve, reject) => {
      // Only a retried batch belongs anywhere but at the end.
      const before = this.#waiters.findLastIndex((waiter) => waiter.endOffset <= endOffset);
      this.#waiters.splice(before + 1, 0, { endOffset, deadlineMs, resolve, reject });
    });
  }

  release(offset: number): void {
    const firstLeft = this.#waiters.findIndex((waiter) => waiter.endOffset > offset);
    for (const waiter of this.#waiters.splice(0, firstLeft === -1 ? this.length : firstLeft)) waiter.resolve();
  }

  /** Fails those whose deadline is at or before `nowMs`; all, if that is left out. */
  fail(error: () => Error, nowMs = Number.POSITIVE_INFINITY): void {
    const late = this.#waiters.filter((waiter) => waiter.deadlineMs <= nowMs);
    if (late.length === 0) return;
    this.#waiters = this.#waiters.filter((waiter) => waiter.deadlineMs > nowMs);
    const failure = error();
    for (const waiter of late) waiter.reject(failure);
  }
}
