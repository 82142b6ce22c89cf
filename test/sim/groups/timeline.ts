/** Where a call lies among all others. It takes effect, if at all, between its two ends. */
export interface Span {
  readonly start: number;
  /** Infinite until it is answered. */
  end: number;
}

/** Numbers the starts and ends of calls, which simulated time alone could not always tell apart. */
export class Timeline {
  #now = 0;

  begin(): Span {
    return { start: ++this.#now, end: Number.POSITIVE_INFINITY };
  }

  finish(span: Span): void {
    span.end = ++this.#now;
  }
}
