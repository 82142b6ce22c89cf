export type Step<T> = Promise<IteratorResult<T, undefined>>;

/** Written out because a generator costs several promises per record. `leave` runs when a loop ends early. */
export function iteratorOf<T>(next: () => Step<T>, leave: () => void | Promise<void>): AsyncIterableIterator<T> {
  const iterator: AsyncIterableIterator<T> = {
    next,
    return: async () => {
      await leave();
      return { done: true, value: undefined };
    },
    [Symbol.asyncIterator]: () => iterator,
  };
  return iterator;
}
