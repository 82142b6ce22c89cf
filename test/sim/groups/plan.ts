import type { BrokerSettings } from "../../../src/broker/settings.js";
import type { AssignorName } from "../../../src/client/options.js";
import type { SimRandom } from "../sim-random.js";

export interface MemberPlan {
  readonly static: boolean;
  readonly assignors: readonly AssignorName[];
  readonly sessionTimeoutMs: number;
  readonly rebalanceTimeoutMs: number;
  readonly commitIntervalMs: number;
}

export interface GroupPlan {
  readonly members: readonly MemberPlan[];
  /** The mean time between one member's crash, pause or departure and the next. */
  readonly upsetIntervalMs: number;
  /** Whether the offsets topic gets segments small enough to be compacted within a run. */
  readonly compacts: boolean;
  readonly settings: Partial<BrokerSettings>;
}

/** A group makes a run about three times as dear, so most seeds go without. */
export function groupPlanFor(random: SimRandom, timeoutMs: number): GroupPlan | undefined {
  if (!random.chance(0.12)) return undefined;
  const assignors = random.pick<AssignorName[][]>([
    [["cooperative-sticky"]],
    [["range"]],
    [["cooperative-sticky", "range"], ["roundrobin", "range"], ["range"]],
  ]);
  const member = (): MemberPlan => ({
    static: random.chance(0.3),
    assignors: random.pick(assignors),
    sessionTimeoutMs: timeoutMs * random.pick([1, 2, 4]),
    rebalanceTimeoutMs: timeoutMs * random.pick([1, 3]),
    commitIntervalMs: timeoutMs * random.pick([0.1, 0.5]),
  });
  return {
    members: Array.from({ length: random.integer(2, 3) }, member),
    upsetIntervalMs: timeoutMs * random.scale(0.7, 4),
    compacts: random.chance(0.5),
    settings: {
      offsetsTopicPartitions: random.pick([2, 3]),
      groupMinSessionTimeoutMs: timeoutMs,
      groupInitialRebalanceDelayMs: timeoutMs * random.pick([0, 0, 0.2]),
    },
  };
}
