import type { OffsetRequest, OffsetResult } from "../platform/broker-api.js";
import { TidemarkError } from "../platform/errors.js";
import type { Cluster, Patience } from "./cluster.js";
import { nameOf, type Route, targetOf } from "./cluster-view.js";
import { isTransient } from "./retry-policy.js";

export type OffsetQuery = OffsetRequest["at"];

/** Asks leaders for offsets, so that the end of a partition never seems to fall. */
export class Offsets {
  readonly #cluster: Cluster;
  readonly #ends = new WeakMap<Route, OffsetResult>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  find(route: Route, at: OffsetQuery, patience: Patience): Promise<OffsetResult> {
    const { leaders, settings } = this.#cluster;
    const retries = (error: TidemarkError): boolean => error !== route.topic.gone && isTransient(error);
    const plan = { what: `Finding an offset of ${nameOf(route)}`, route, retries, ...patience };
    return this.#cluster.retry(plan, async () => {
      if (route.topic.gone) throw route.topic.gone;
      const result = await leaders.call([route], { timeoutMs: settings.requestTimeoutMs }, (broker) =>
        broker.findOffset({ ...targetOf(route), at }),
      );
      if (result.leaderEpoch < route.leaderEpoch) throw superseded(route);
      return at === "latest" ? this.#highestEnd(route, result) : result;
    });
  }

  /** Answers can overtake each other. Across epochs the newer stands, as an unclean election does shorten a log. */
  #highestEnd(route: Route, result: OffsetResult): OffsetResult {
    const seen = this.#ends.get(route);
    if (seen?.leaderEpoch === result.leaderEpoch && seen.offset > result.offset) return seen;
    this.#ends.set(route, result);
    return result;
  }
}

export function superseded(route: Route): TidemarkError {
  return new TidemarkError("STALE_EPOCH", `The leader of ${nameOf(route)} changed while it was answering.`);
}
