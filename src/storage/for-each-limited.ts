/** Runs `task` on every item, `limit` at a time. If any fails, rejects with the first error once all have ended. */
export async function forEachLimited<T>(
  items: Iterable<T>,
  limit: number,
  task: (item: T) => Promise<void>,
): Promise<void> {
  const remaining = [...items].values();
  const errors: unknown[] = [];
  const work = async (): Promise<void> => {
    for (const item of remaining) await task(item).catch((error: unknown) => errors.push(error));
  };
  await Promise.all(Array.from({ length: limit }, work));
  if (errors.length > 0) throw errors[0];
}
