import { defined } from "../../platform/assert.js";
import { every, type Timer } from "../../platform/clock.js";
import type { CommittedOffset, MemberRef, TopicPartition } from "../../platform/group-api.js";
import type { Cluster } from "../cluster.js";
import { routeOf, type Topic } from "../cluster-view.js";
import type { Start } from "../consume-plan.js";
import { type Cursor, openCursor } from "../cursor.js";
import type { Offsets } from "../offsets.js";
import type { Prefetcher } from "../prefetcher.js";
import { Committer, isPassing } from "./committer.js";
import type { Coordinator } from "./coordinator.js";
import type { GroupPlan } from "./group-plan.js";
import { Holding } from "./holding.js";
import type { Hooks } from "./hooks.js";
import type { Owner } from "./membership.js";
import { comparePartitions, inRequests, keyOf, without } from "./partitions.js";

interface HoldingsParts {
  readonly cluster: Cluster;
  readonly offsets: Offsets;
  readonly coordinator: Coordinator;
  readonly prefetcher: Prefetcher;
  readonly hooks: Hooks;
  readonly plan: GroupPlan;
  /** Ends commits that are under way. */
  readonly signal: AbortSignal;
  readonly member: () => MemberRef | undefined;
  /** Resolves once the loop's body has no record of these partitions, or has had its time. */
  readonly bodyLetsGo: (holdings: readonly Holding[]) => Promise<void>;
  readonly onNews: () => void;
  readonly onFailure: (error: unknown) => void;
}

/** A member's partitions: starts each at its committed offset, commits its progress, and gives it up in good order. */
export class Holdings implements Owner {
  readonly #parts: HoldingsParts;
  readonly #committer: Committer;
  readonly #held = new Map<string, Holding>();
  /** Each with the number of partitions that it had when the consumer began. */
  readonly #topics = new Map<string, { readonly topic: Topic; readonly firstCount: number }>();
  /** Those whose `onAssigned` has run, and whose `onRevoked` or `onLost` has not. */
  readonly #announced = new Set<Holding>();
  #timer: Timer | undefined;
  #assignments = 0;
  #opening = 0;
  #committing = false;
  #closed = false;

  constructor(parts: HoldingsParts) {
    this.#parts = parts;
    this.#committer = new Committer({ ...parts, holdings: () => this.all });
  }

  get all(): Holding[] {
    return [...this.#held.values()].sort(comparePartitions);
  }

  /** There has been an assignment, and every partition has its starting place. */
  get open(): boolean {
    return this.#assignments > 0 && this.#opening === 0;
  }

  find(partition: TopicPartition): Holding | undefined {
    return this.#held.get(keyOf(partition));
  }

  holdingOf(cursor: Cursor): Holding | undefined {
    const holding = this.find({ topic: cursor.route.topic.info.name, partition: cursor.route.partition });
    return holding?.cursor === cursor ? holding : undefined;
  }

  start(topics: readonly Topic[]): void {
    const { cluster, plan } = this.#parts;
    for (const topic of topics) this.#topics.set(topic.info.name, { topic, firstCount: topic.routes.length });
    if (!plan.autoCommit || this.#closed) return;
    this.#timer = every(cluster.clock, plan.commitIntervalMs, async () => {
      if (this.#committing) return;
      this.#committing = true;
      await this.#commitQuietly(this.all);
      this.#committing = false;
    });
  }

  commit(holdings: readonly Holding[]): Promise<void> {
    return this.#committer.commit(holdings);
  }

  owned(): TopicPartition[] {
    return this.all.map((holding) => holding.name);
  }

  async assign(partitions: readonly TopicPartition[]): Promise<void> {
    if (this.#closed) return;
    const added = without(partitions, this.all)
      .sort(comparePartitions)
      .map(({ topic, partition }) => new Holding(defined(this.#topics.get(topic), topic).topic, partition));
    for (const holding of added) this.#held.set(keyOf(holding), holding);
    this.#assignments++;
    this.#opening++;
    await this.#parts.hooks.run("onAssigned", () => {
      const fresh = added.filter(isRead);
      for (const holding of fresh) this.#announced.add(holding);
      return namesOf(fresh);
    });
    // A partition without a leader holds up neither the others nor the next rebalance.
    void Promise.all(inRequests(added).map((some) => this.#openAll(some))).then(() => {
      this.#opening--;
      this.#parts.onNews();
    });
  }

  async revoke(partitions: readonly TopicPartition[]): Promise<void> {
    const holdings = partitions.flatMap((partition) => this.find(partition) ?? []);
    if (holdings.length > 0) await this.#giveUp(holdings, () => this.#commitQuietly(holdings));
  }

  lose(): void {
    const holdings = this.all;
    this.#stopReading(holdings);
    this.#release(holdings);
    void this.#parts.hooks.run("onLost", () => this.#unannounce(holdings));
  }

  /** Gives up everything and takes nothing more. Rejects if the last commit fails. */
  close(): Promise<void> {
    this.#closed = true;
    this.#timer?.cancel();
    const holdings = this.all;
    return this.#giveUp(holdings, () => this.#commitFinished(holdings));
  }

  async #giveUp(holdings: readonly Holding[], commit: () => Promise<void>): Promise<void> {
    const { bodyLetsGo, hooks } = this.#parts;
    this.#stopReading(holdings);
    await bodyLetsGo(holdings);
    await hooks.run("onRevoked", () => this.#unannounce(holdings.filter((holding) => !holding.released)));
    try {
      await commit();
    } finally {
      this.#release(holdings);
    }
  }

  #stopReading(holdings: readonly Holding[]): void {
    for (const holding of holdings) holding.reading.abort("revoked");
    this.#parts.prefetcher.remove(holdings.flatMap((holding) => holding.cursor ?? []));
    this.#parts.onNews();
  }

  #release(holdings: readonly Holding[]): void {
    for (const holding of holdings) {
      holding.released = true;
      if (this.find(holding) === holding) this.#held.delete(keyOf(holding));
    }
    this.#committer.dropReleased();
  }

  #unannounce(holdings: readonly Holding[]): TopicPartition[] | undefined {
    return namesOf(holdings.filter((holding) => this.#announced.delete(holding)));
  }

  #commitFinished(holdings: readonly Holding[]): Promise<void> {
    if (this.#parts.plan.autoCommit) for (const holding of holdings) holding.wantFinished();
    return this.commit(holdings);
  }

  /** A commit that fails costs only that records are read again. */
  async #commitQuietly(holdings: readonly Holding[]): Promise<void> {
    const { hooks, onFailure, signal } = this.#parts;
    try {
      await this.#commitFinished(holdings);
    } catch (error) {
      if (signal.aborted) return;
      if (isPassing(error)) void hooks.run("onCommitFailed", () => error);
      else onFailure(error);
    }
  }

  /** Never rejects. */
  async #openAll(holdings: readonly Holding[]): Promise<void> {
    const { coordinator, plan, signal, onFailure } = this.#parts;
    const request = { groupId: plan.groupId, partitions: holdings.map((holding) => holding.name) };
    const call = { what: "Fetching the offsets of", signal, patienceMs: plan.unavailableTimeoutMs };
    try {
      const found = await coordinator.call(call, (groups) => groups.fetchOffsets(request));
      // Kafka's clients commit a negative offset to mean none.
      const committed = new Map(found.filter(({ offset }) => offset >= 0).map((each) => [keyOf(each), each]));
      const open = (holding: Holding): Promise<void> =>
        this.#open(holding, committed.get(keyOf(holding))).catch((error: unknown) => {
          if (isRead(holding)) throw error;
        });
      await Promise.all(holdings.map(open));
    } catch (error) {
      if (holdings.some(isRead)) onFailure(error);
    }
  }

  async #open(holding: Holding, committed: CommittedOffset | undefined): Promise<void> {
    const { prefetcher } = this.#parts;
    const start = this.#startOf(holding, committed);
    const cursor = await this.#cursorAt(holding, start);
    if (!isRead(holding)) return;
    holding.cursor = cursor;
    const { offset, lastEpoch } = cursor.position;
    holding.moveTo({ offset, lastEpoch });
    if (committed !== undefined) holding.wanted = holding.committed = { offset, lastEpoch };
    // If this member died before its first commit, the next would find a later end and skip what lies between.
    if (start === "latest") await this.#commitQuietly([holding]);
    if (isRead(holding)) prefetcher.add(cursor);
  }

  #startOf({ topic, partition }: Holding, committed: CommittedOffset | undefined): Start {
    const { from } = this.#parts.plan;
    if (committed !== undefined) {
      const { offset, leaderEpoch } = committed;
      return { partition, offset, lastEpoch: leaderEpoch < 0 ? undefined : leaderEpoch };
    }
    if (typeof from === "object") return from;
    // Everything in a partition that was added since the consumer began is news to it.
    if (partition >= defined(this.#topics.get(topic), topic).firstCount) return "earliest";
    return typeof from === "number" ? { partition, offset: from } : from;
  }

  async #cursorAt({ topic, partition, source, reading }: Holding, start: Start): Promise<Cursor> {
    const { cluster, offsets, plan } = this.#parts;
    const patience = { signal: reading.signal, timeoutMs: plan.unavailableTimeoutMs };
    // The group's leader may have heard of a new partition first.
    if (partition >= source.routes.length) await cluster.lookUp(topic, patience);
    const { follow, outOfRange } = plan;
    return openCursor(offsets, routeOf(source, partition), { start, follow, outOfRange, patience });
  }
}

function isRead(holding: Holding): boolean {
  return !holding.reading.signal.aborted;
}

function namesOf(holdings: readonly Holding[]): TopicPartition[] | undefined {
  return holdings.length === 0 ? undefined : holdings.map((holding) => holding.name);
}
