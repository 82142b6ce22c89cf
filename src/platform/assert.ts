/** A broken invariant: a bug in Tidemark, never bad input. Code that catches errors must let this one through. */
export class InvariantError extends Error {
  override readonly name = "InvariantError";
}

export function assert(condition: unknown, message: string): asserts condition {
  if (!condition) throw new InvariantError(message);
}

export function defined<T>(value: T | null | undefined, what: string): T {
  assert(value !== undefined && value !== null, `${what} is missing`);
  return value;
}

/** For a `catch` that absorbs expected failures: carrying on after a bug could damage data. */
export function rethrowBug(error: unknown): void {
  if (error instanceof InvariantError || error instanceof TypeError || error instanceof ReferenceError) throw error;
}
