import { defined } from "../../platform/assert.js";
import type { TopicPartition } from "../../platform/group-api.js";

export interface Share {
  readonly memberId: string;
  readonly topics: ReadonlySet<string>;
  readonly partitions: TopicPartition[];
}

/**
 * Fills empty shares so that no member has a partition which another with two fewer could take, and otherwise leaves
 * partitions with their owners. Some member subscribes to each partition.
 */
export function stickyShares(
  shares: readonly Share[],
  partitions: readonly TopicPartition[],
  ownerOf: (partition: TopicPartition) => string | undefined,
): readonly Share[] {
  const byId = new Map(shares.map((share) => [share.memberId, share]));
  const topics = new Set(partitions.map(({ topic }) => topic));
  const readers = new Map([...topics].map((topic) => [topic, shares.filter((share) => share.topics.has(topic))]));
  const readersOf = (topic: string): Share[] => defined(readers.get(topic), "a topic's readers");
  const lightest = (topic: string): Share =>
    readersOf(topic).reduce((best, share) => (sizeOf(share) < sizeOf(best) ? share : best));

  const free: TopicPartition[] = [];
  for (const partition of partitions) {
    const ownerId = ownerOf(partition);
    const owner = ownerId === undefined ? undefined : byId.get(ownerId);
    if (owner?.topics.has(partition.topic)) owner.partitions.push(partition);
    else free.push(partition);
  }
  // Those with the fewest takers go first, while there is still room to even out around them.
  free.sort((a, b) => readersOf(a.topic).length - readersOf(b.topic).length);
  for (const partition of free) lightest(partition.topic).partitions.push(partition);

  // Every move lowers the sum of the squares of the sizes, so this ends.
  while (moveOne(shares, lightest));
  return shares;
}

/** The heaviest gives first, and gives what it got last, which is what it did not own. */
function moveOne(shares: readonly Share[], lightest: (topic: string) => Share): boolean {
  const heaviestFirst = [...shares].sort((a, b) => sizeOf(b) - sizeOf(a));
  const least = heaviestFirst.at(-1)?.partitions.length ?? 0;
  for (const giver of heaviestFirst) {
    if (sizeOf(giver) < least + 2) return false;
    const tried = new Set<string>();
    for (let index = sizeOf(giver) - 1; index >= 0; index--) {
      const { topic } = defined(giver.partitions[index], "a partition");
      if (tried.has(topic)) continue;
      tried.add(topic);
      const taker = lightest(topic);
      if (sizeOf(giver) < sizeOf(taker) + 2) continue;
      taker.partitions.push(...giver.partitions.splice(index, 1));
      return true;
    }
  }
  return false;
}

function sizeOf(share: Share): number {
  return share.partitions.length;
}
