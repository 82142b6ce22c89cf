import type { JoinRequest } from "../platform/group-api.js";
import { consumerProtocolType, decodeSubscription } from "../records/consumer-protocol.js";

export type Protocols = JoinRequest["protocols"];

/** What a member says of itself when it joins. */
export interface MemberProfile {
  readonly memberId: string;
  readonly instanceId: string | undefined;
  readonly clientId: string;
  readonly clientHost: string;
  readonly sessionTimeoutMs: number;
  readonly rebalanceTimeoutMs: number;
  readonly protocols: Protocols;
}

export interface MemberSnapshot extends MemberProfile {
  readonly assignment: Buffer;
}

export interface Member {
  profile: MemberProfile;
  assignment: Buffer;
  heardAtMs: number;
  /** The request of its own that the coordinator holds. It cannot be expected to send heartbeats meanwhile. */
  waitsFor: "join" | "sync" | undefined;
  /** Whether it has asked for this generation's assignment. */
  synced: boolean;
}

export const noBytes: Buffer = Buffer.alloc(0);

/** At least what the member takes in its group's record, without its assignment. */
export function profileBytes({ memberId, instanceId = "", clientId, clientHost, protocols }: MemberProfile): number {
  const names = Buffer.byteLength(memberId + instanceId + clientId + clientHost);
  return protocols.reduce(
    (sum, { name, metadata }) => sum + 16 + Buffer.byteLength(name) + metadata.length,
    64 + names,
  );
}

export function metadataFor({ protocols }: MemberProfile, protocolName: string): Buffer {
  return protocols.find(({ name }) => name === protocolName)?.metadata ?? noBytes;
}

export function sameProtocols(a: Protocols, b: Protocols): boolean {
  const same = ({ name, metadata }: Protocols[number], index: number): boolean =>
    name === b[index]?.name && metadata.equals(b[index].metadata);
  return a.length === b.length && a.every(same);
}

/** The protocols that all of these know, in the first one's order. */
export function commonProtocols(profiles: readonly MemberProfile[]): string[] {
  const names = profiles[0]?.protocols.map(({ name }) => name) ?? [];
  return names.filter((name) => profiles.every(({ protocols }) => protocols.some((known) => known.name === name)));
}

/** Each member votes for its favourite among those that all know. The oldest member's order breaks a tie. */
export function electProtocol(profiles: readonly MemberProfile[]): string | undefined {
  const votes = new Map(commonProtocols(profiles).map((name) => [name, 0]));
  for (const { protocols } of profiles) {
    const choice = protocols.find(({ name }) => votes.has(name));
    if (choice !== undefined) votes.set(choice.name, (votes.get(choice.name) ?? 0) + 1);
  }
  return [...votes].sort(([, a], [, b]) => b - a)[0]?.[0];
}

/** Undefined unless all are consumers whose subscriptions can be read. */
export function subscribedTopics(protocolType: string, profiles: readonly MemberProfile[]): Set<string> | undefined {
  if (protocolType !== consumerProtocolType) return undefined;
  const topics = new Set<string>();
  for (const { metadata } of profiles.flatMap(({ protocols }) => protocols)) {
    const subscription = decodeSubscription(metadata);
    if (subscription === undefined) return undefined;
    for (const topic of subscription.topics) topics.add(topic);
  }
  return topics;
}

/** Whether a consumer is known to want other topics than before. The rest of its metadata changes with any restart. */
export function changesTopics(protocolType: string, before: MemberProfile, after: MemberProfile): boolean {
  const [old, now] = [subscribedTopics(protocolType, [before]), subscribedTopics(protocolType, [after])];
  if (old === undefined || now === undefined) return false;
  return old.size !== now.size || [...old].some((topic) => !now.has(topic));
}
