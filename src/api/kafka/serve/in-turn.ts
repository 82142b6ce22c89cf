/** Like `map`, one item at a time, so that a request with many items never has many disk reads or writes under way. */
export async function mapInTurn<Item, Result>(
  items: Iterable<Item>,
  each: (item: Item) => Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = [];
  for (const item of items) results.push(await each(item));
  return results;
}
