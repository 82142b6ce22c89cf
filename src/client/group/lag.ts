import { hasCode, TidemarkError } from "../../platform/errors.js";
import type { Cluster } from "../cluster.js";
import type { Route } from "../cluster-view.js";
import { consumePlan } from "../consume-plan.js";
import { TopicConsumer } from "../consumer.js";
import type { GroupPartition } from "../descriptions.js";
import type { Offsets } from "../offsets.js";

export type Lag = Pick<GroupPartition, "endOffset" | "lag" | "lagSeconds">;

const unknownLag: Lag = { endOffset: null, lag: null, lagSeconds: null };

/** How long a description waits for a partition's leader. */
const waitMs = 3000;
/** The first batch comes whatever its size, and is enough unless compaction has emptied it. */
const fetchBytes = 4096;

/** Measures how far committed offsets trail their logs. What a leader does not tell in time stays unknown. */
export class LagMeter {
  readonly #cluster: Cluster;
  readonly #offsets: Offsets;
  readonly #signal: AbortSignal | undefined;

  constructor(cluster: Cluster, offsets: Offsets, signal: AbortSignal | undefined) {
    this.#cluster = cluster;
    this.#offsets = offsets;
    this.#signal = signal;
  }

  async measure(route: Route | undefined, committed: number | undefined): Promise<Lag> {
    let known = unknownLag;
    if (route?.leader === undefined) return known;
    try {
      const find = async (at: "earliest" | "latest"): Promise<number> =>
        (await this.#offsets.find(route, at, { timeoutMs: waitMs, signal: this.#signal })).offset;
      const endOffset = await find("latest");
      known = { ...known, endOffset };
      if (committed === undefined) return known;
      // Records that are gone will never be read.
      const offset = committed >= endOffset ? endOffset : Math.max(committed, await find("earliest"));
      if (offset >= endOffset) return { endOffset, lag: 0, lagSeconds: 0 };
      known = { ...known, lag: endOffset - offset };
      return { ...known, lagSeconds: await this.#ageSeconds(route, offset) };
    } catch (error) {
      if (error instanceof TidemarkError && !hasCode(error, "ABORTED", "CLOSED")) return known;
      throw error;
    }
  }

  /** Of the first record from `offset` on. Null if it has no timestamp. */
  async #ageSeconds({ topic, partition }: Route, offset: number): Promise<number | null> {
    const options = { from: offset, partitions: [partition], fetchBytes, signal: this.#signal };
    const consumer = new TopicConsumer(this.#cluster, this.#offsets, topic, consumePlan(options, waitMs));
    for await (const { timestamp } of consumer) {
      return timestamp < 0 ? null : Math.max(0, Math.round(this.#cluster.clock.wallMs() - timestamp)) / 1000;
    }
    return 0;
  }
}
