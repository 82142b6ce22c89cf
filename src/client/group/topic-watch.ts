import { every, type Timer } from "../../platform/clock.js";
import { TidemarkError } from "../../platform/errors.js";
import type { Cluster } from "../cluster.js";
import type { PartitionCounts } from "./assignors.js";

const intervalMs = 2000;

/** Notices when the partition counts that an assignment rests on no longer hold. A missing topic has none. */
export class TopicWatch {
  readonly #cluster: Cluster;
  readonly #timer: Timer;
  readonly #unsubscribe: () => void;
  #counts: PartitionCounts = new Map();
  #asking = false;

  /** `onNews` is called whenever any topic may have changed. */
  constructor(cluster: Cluster, onNews: () => void) {
    this.#cluster = cluster;
    this.#unsubscribe = cluster.view.subscribe(onNews);
    this.#timer = every(cluster.clock, intervalMs, () => this.#look());
  }

  get changed(): boolean {
    return [...this.#counts].some(([topic, count]) => this.#countOf(topic) !== count);
  }

  /** Watches these topics from now on, and gives their counts as they are known now. */
  rebase(topics: Iterable<string>): PartitionCounts {
    this.#counts = new Map([...topics].map((topic) => [topic, this.#countOf(topic)]));
    return this.#counts;
  }

  close(): void {
    this.#timer.cancel();
    this.#unsubscribe();
  }

  #countOf(topic: string): number {
    return this.#cluster.view.topic(topic)?.routes.length ?? 0;
  }

  #look(): void {
    const { discovery } = this.#cluster;
    discovery.poll(intervalMs / 2);
    // A poll asks only about topics that exist.
    const missing = [...this.#counts.keys()].filter((topic) => this.#countOf(topic) === 0);
    if (missing.length === 0 || this.#asking) return;
    this.#asking = true;
    discovery
      .survey(missing)
      .catch((error: unknown) => {
        if (!(error instanceof TidemarkError)) throw error;
      })
      .then(() => {
        this.#asking = false;
      });
  }
}
