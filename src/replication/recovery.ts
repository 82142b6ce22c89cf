import type { ClusterImage, PartitionState } from "../metadata/image.js";
import { nodeIds, noLeader } from "../metadata/records.js";
import { type ClusterFacts, elect } from "./election.js";
import { currentMember, type Decision, nameBrokers } from "./partition-changes.js";
import type { LogDescription } from "./replication-protocol.js";

// Electing a leader by comparing logs, when no replica that is known to hold everything committed can be had.

export type DescribedLog = LogDescription & { readonly nodeId: number };

/** The brokers whose logs may decide who leads. Empty if the partition has a leader, or must wait for one. */
export function witnessesOf(state: PartitionState, image: ClusterImage): number[] {
  if (state.leader !== noLeader) return [];
  const eligible = state.eligible.filter((member) => image.isIntact(member));
  // Under `replicated`, a restart may have cost every witness its tail, so only the eligible replica will do.
  const mustWait = state.durability === "replicated" || eligible.some(({ nodeId }) => image.isActive(nodeId));
  if (eligible.length > 0 && mustWait) return [];
  return nodeIds(state.lastFullIsr.filter((member) => image.hasKeptDisk(member)));
}

/**
 * Every member of the last full ISR held all that is committed, and the promise covers damage to fewer disks than the
 * minimum ISR. So among that many of them, or among all that have kept their disks, at least one still holds it.
 */
export function recoverLeader(
  state: PartitionState,
  logs: readonly DescribedLog[],
  facts: ClusterFacts,
): Decision | undefined {
  const { image } = facts;
  const sound = logs.filter((log) => !log.damaged && log.lastEpoch <= state.leaderEpoch);
  // Passing over an eligible replica that is down takes a full count of sound logs, and never the word of one alone.
  const enough = state.eligible.some((member) => image.isIntact(member))
    ? sound.length >= Math.max(2, state.minInSyncReplicas)
    : logs.length >= Math.min(state.minInSyncReplicas, witnessesOf(state, image).length);
  if (!enough) return undefined;

  // A log with holes leads only if it is the last place where committed records can still be read.
  const knownMark = Math.max(...logs.map((log) => log.highWaterMark));
  const winner = mostRecent(sound.filter((log) => log.endOffset >= knownMark)) ?? mostRecent(logs);
  if (winner === undefined) return undefined;

  const reason = `broker ${winner.nodeId} has the most recent log of ${nameBrokers(logs.map((log) => log.nodeId))}`;
  const leader = currentMember(winner.nodeId, image);
  return { from: state, to: elect(state, { leader, isr: [], reason }, facts), outcome: "recovered" };
}

/** By (last epoch, end offset): a longer log from an older epoch ends in records that a later leader replaced. */
export function mostRecent<Described extends Pick<LogDescription, "lastEpoch" | "endOffset">>(
  logs: readonly Described[],
): Described | undefined {
  return logs.toSorted((a, b) => b.lastEpoch - a.lastEpoch || b.endOffset - a.endOffset)[0];
}
