import type { Log } from "../storage/log.js";

// LogReconciliation: finding where two logs part ways. An (epoch, offset) pair names one batch for ever, so two logs
// that agree on the pair at one offset agree on everything before it. Lengths and marks prove nothing.

type EpochHistory = Pick<Log, "startOffset" | "endOffset" | "endOfEpoch">;

export interface EpochEnd {
  readonly epoch: number;
  readonly endOffset: number;
}

export type Comparison =
  { readonly kind: "prefix" } | ({ readonly kind: "diverged" } & EpochEnd) | { readonly kind: "disjoint" };

/** On the leader: how a log that ends at `nextOffset`, with a batch of `lastEpoch`, relates to its own. */
export function compareLogs(leader: EpochHistory, other: { nextOffset: number; lastEpoch: number }): Comparison {
  const { nextOffset, lastEpoch } = other;
  if (lastEpoch < 0) return { kind: nextOffset === leader.startOffset ? "prefix" : "disjoint" };
  const shared = leader.endOfEpoch(lastEpoch);
  if (shared === undefined || nextOffset < leader.startOffset) return { kind: "disjoint" };
  if (shared.epoch < lastEpoch || shared.endOffset < nextOffset) return { kind: "diverged", ...shared };
  return { kind: "prefix" };
}

/**
 * On the follower: where to cut, given the leader's greatest epoch not above the follower's last. It then asks again,
 * until both agree. Undefined if nothing of its log can stay.
 */
export function truncationOffset(follower: EpochHistory, leaders: EpochEnd): number | undefined {
  const own = follower.endOfEpoch(leaders.epoch);
  if (own === undefined) return undefined;
  // If the follower never saw that epoch, its end says nothing here and may lie inside one of the follower's batches.
  const offset = own.epoch === leaders.epoch ? Math.min(own.endOffset, leaders.endOffset) : own.endOffset;
  return offset < follower.startOffset ? undefined : offset;
}
