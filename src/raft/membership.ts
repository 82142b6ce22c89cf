import type { Member, Membership } from "./types.js";

export function includes(members: readonly Member[], member: Member): boolean {
  return members.some(({ diskId }) => diskId === member.diskId);
}

export function isMajority(voters: readonly Member[], counts: (voter: Member) => boolean): boolean {
  return voters.filter(counts).length > voters.length / 2;
}

/** The greatest index that a majority of the voters has reached. */
export function majorityIndex(voters: readonly Member[], indexOf: (voter: Member) => number): number {
  const descending = voters.map(indexOf).sort((a, b) => b - a);
  return descending[Math.floor(voters.length / 2)] ?? 0;
}

export interface Observations {
  /** The disk from which each node last spoke. A delayed message may make this wrong for a moment. */
  readonly disks: ReadonlyMap<number, string>;
  isCaughtUp(learner: Member): boolean;
}

/**
 * The next step towards having every node vote from the disk that it has now: add the new disk as a learner, remove
 * the old voter, promote the learner. Each step changes at most one voter, so old and new majorities overlap.
 */
export function nextMembership({ voters, learners }: Membership, seen: Observations): Membership | undefined {
  const caughtUp = learners.filter((learner) => seen.isCaughtUp(learner));

  // Promotion goes first, so that two lost disks of five do not shrink the voters to three on the way.
  const promoted = caughtUp.find((learner) => !voters.some(({ nodeId }) => nodeId === learner.nodeId));
  if (promoted) return { voters: withMember(voters, promoted), learners: without(learners, promoted.nodeId) };

  // Promoting before removing would raise the majority of three voters to three, with one of the four dead for good.
  // Waiting for the successor proves that the old disk is gone: a delayed message alone must not cost a live voter.
  const [successor] = caughtUp;
  if (successor) return { voters: without(voters, successor.nodeId), learners };

  for (const [nodeId, diskId] of seen.disks) {
    const member = { nodeId, diskId };
    if (includes(learners, member)) continue;
    if (!includes(voters, member)) return { voters, learners: withMember(learners, member) };
    const others = without(learners, nodeId);
    if (others.length < learners.length) return { voters, learners: others };
  }
  return undefined;
}

function without(members: readonly Member[], nodeId: number): Member[] {
  return members.filter((member) => member.nodeId !== nodeId);
}

function withMember(members: readonly Member[], member: Member): Member[] {
  return [...without(members, member.nodeId), member].sort((a, b) => a.nodeId - b.nodeId);
}
