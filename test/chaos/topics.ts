import { Ledger } from "../sim/checker/ledger.js";

export const minInSyncReplicas = 2;

export interface TopicPlan {
  readonly name: string;
  readonly partitions: number;
  readonly settings: Readonly<Record<string, string | number>>;
}

/** One partition under test. */
export interface Target {
  readonly topic: string;
  readonly partition: number;
  /** Its name in the history, and in the brokers' logs. */
  readonly log: string;
  readonly retention: boolean;
  readonly ledger: Ledger;
}

export function topicsOfRound(round: number): TopicPlan[] {
  const common = {
    "min.insync.replicas": minInSyncReplicas,
    "segment.bytes": "16 KiB",
    "retention.ms": -1,
    "retention.bytes": -1,
  };
  return [
    { name: `fsync-${round}`, partitions: 3, settings: { ...common, durability: "fsync" } },
    { name: `replicated-${round}`, partitions: 2, settings: { ...common, durability: "replicated" } },
    {
      name: `expiring-${round}`,
      partitions: 1,
      settings: { ...common, "segment.bytes": "2 KiB", "retention.bytes": "8 KiB" },
    },
  ];
}

export function targetsOf({ name, partitions, settings }: TopicPlan): Target[] {
  const retention = settings["retention.bytes"] !== -1;
  return Array.from({ length: partitions }, (_, partition) => ({
    topic: name,
    partition,
    log: `${name}/${partition}`,
    retention,
    // No name is used twice in a run, so it serves as the id.
    ledger: new Ledger({ topicId: name, partition }, { name }),
  }));
}
