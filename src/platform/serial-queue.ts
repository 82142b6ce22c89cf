/** Runs jobs one at a time, in the order given. A job's failure reaches its own caller alone. */
export class SerialQueue {
  #tail: Promise<void> = Promise.resolve();
  #length = 0;

  /** Jobs that wait or run. */
  get length(): number {
    return this.#length;
  }

  run<Result>(job: () => Result | Promise<Result>): Promise<Result> {
    this.#length++;
    const done = (): void => {
      this.#length--;
    };
    const result = this.#tail.then(job);
    this.#tail = result.then(done, done);
    // A promise of its own, so that a failure which the caller ignores is still reported as unhandled.
    return result.then((value) => value);
  }

  /** Resolves once the jobs queued so far have ended, well or badly. */
  idle(): Promise<void> {
    return this.#tail;
  }
}
