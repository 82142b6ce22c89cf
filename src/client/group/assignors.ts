import { defined } from "../../platform/assert.js";
import type { MemberName, TopicPartition } from "../../platform/group-api.js";
import { decodeSubscription, encodeSubscription } from "../../records/consumer-protocol.js";
import type { AssignorName } from "../options.js";
import { comparePartitions, compareText, keyOf, partitionsOf } from "./partitions.js";
import { type Share, stickyShares } from "./sticky.js";

/** A member, as its leader sees it. */
export interface Candidate extends MemberName {
  readonly topics: ReadonlySet<string>;
  /** What it says that it still reads, since `generation`. */
  readonly owned: readonly TopicPartition[];
  readonly generation: number;
}

/** By topic. */
export type PartitionCounts = ReadonlyMap<string, number>;
/** By member id. Every member has an entry. */
export type Plan = Map<string, TopicPartition[]>;

export interface Assignor {
  /** The names under which Kafka's clients know it. */
  readonly protocols: readonly string[];
  /** Members go on reading during a rebalance, and give up only what moves. */
  readonly cooperative: boolean;
  readonly assign: (members: readonly Candidate[], counts: PartitionCounts) => Plan;
}

export const assignors: Readonly<Record<AssignorName, Assignor>> = {
  "cooperative-sticky": { protocols: ["cooperative-sticky"], cooperative: true, assign: sticky },
  range: { protocols: ["range"], cooperative: false, assign: range },
  // The second name is kafkajs's, and the only one that it offers.
  roundrobin: { protocols: ["roundrobin", "RoundRobinAssigner"], cooperative: false, assign: roundRobin },
};

export function subscriptionFor(assignor: Assignor, member: Omit<Candidate, keyof MemberName>): Buffer {
  // Java's clients from before subscriptions had a generation look for it here.
  const userData = assignor.cooperative ? Buffer.alloc(4) : null;
  userData?.writeInt32BE(member.generation);
  return encodeSubscription({ ...member, topics: [...member.topics], userData });
}

/** A member whose bytes make no sense subscribes to nothing, and does not keep the others from working. */
export function candidateOf({ memberId, instanceId, metadata }: MemberName & { readonly metadata: Buffer }): Candidate {
  const { topics = [], owned = [], generation = -1, version = 0, userData } = decodeSubscription(metadata) ?? {};
  // Java's user data is the generation, and that of librdkafka and franz-go ends with it.
  const older = version < 2 && userData && userData.length >= 4 ? userData.readInt32BE(userData.length - 4) : undefined;
  return { memberId, instanceId, topics: new Set(topics), owned, generation: older ?? generation };
}

/**
 * Leaves out each partition that would go to one member while another still reads it. That one sees the partition
 * gone, commits and joins again, and the next rebalance hands it over.
 */
export function withoutTransfers(plan: Plan, members: readonly Candidate[]): Plan {
  const claims = claimsOf(members);
  const mayHave = (memberId: string, partition: TopicPartition): boolean =>
    claims.get(keyOf(partition))?.every((owner) => owner.memberId === memberId) ?? true;
  return new Map([...plan].map(([memberId, share]) => [memberId, share.filter((each) => mayHave(memberId, each))]));
}

/** For each partition, the members that claim it from the latest generation. An older claim is a straggler's. */
function claimsOf(members: readonly Candidate[]): Map<string, Candidate[]> {
  const claims = new Map<string, Candidate[]>();
  for (const member of members) {
    for (const key of new Set(member.owned.map(keyOf))) {
      const rivals = claims.get(key);
      const latest = rivals?.[0]?.generation ?? Number.NEGATIVE_INFINITY;
      if (member.generation > latest) claims.set(key, [member]);
      else if (member.generation === latest) rivals?.push(member);
    }
  }
  return claims;
}

/** Each topic is cut into runs, so members get the same partitions of topics that have equally many. */
function range(members: readonly Candidate[], counts: PartitionCounts): Plan {
  const shares = emptyShares(members);
  for (const [topic, partitions] of wantedTopics(members, counts)) {
    const readers = shares.filter((share) => share.topics.has(topic));
    const [each, extra] = [Math.floor(partitions.length / readers.length), partitions.length % readers.length];
    const startOf = (index: number): number => index * each + Math.min(index, extra);
    for (const [index, share] of readers.entries()) {
      share.partitions.push(...partitions.slice(startOf(index), startOf(index + 1)));
    }
  }
  return planOf(shares);
}

function roundRobin(members: readonly Candidate[], counts: PartitionCounts): Plan {
  const shares = emptyShares(members);
  let turn = 0;
  const next = (): Share => defined(shares[turn++ % shares.length], "a member");
  for (const [topic, partitions] of wantedTopics(members, counts)) {
    for (const partition of partitions) {
      let share = next();
      while (!share.topics.has(topic)) share = next();
      share.partitions.push(partition);
    }
  }
  return planOf(shares);
}

function sticky(members: readonly Candidate[], counts: PartitionCounts): Plan {
  const claims = claimsOf(members);
  const ownerOf = (partition: TopicPartition): string | undefined => {
    const [owner, rival] = claims.get(keyOf(partition)) ?? [];
    return rival === undefined ? owner?.memberId : undefined;
  };
  const partitions = wantedTopics(members, counts).flatMap(([, ofTopic]) => ofTopic);
  return planOf(stickyShares(emptyShares(members), partitions, ownerOf));
}

function wantedTopics(members: readonly Candidate[], counts: PartitionCounts): [string, TopicPartition[]][] {
  return [...counts]
    .filter(([topic]) => members.some((member) => member.topics.has(topic)))
    .sort(([a], [b]) => compareText(a, b))
    .map(([topic, count]) => [topic, partitionsOf(topic, count)]);
}

/** Static members come first, by their own names, so that a new member id does not move their partitions. */
function emptyShares(members: readonly Candidate[]): Share[] {
  const rank = ({ instanceId, memberId }: Candidate): string =>
    instanceId === undefined ? `1${memberId}` : `0${instanceId}`;
  return [...members]
    .sort((a, b) => compareText(rank(a), rank(b)))
    .map(({ memberId, topics }) => ({ memberId, topics, partitions: [] }));
}

function planOf(shares: readonly Share[]): Plan {
  return new Map(shares.map(({ memberId, partitions }) => [memberId, partitions.sort(comparePartitions)]));
}
