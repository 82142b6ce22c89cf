import { noLeader } from "../metadata/records.js";
import { rethrowBug } from "../platform/assert.js";
import { every, sleep, type Timer } from "../platform/clock.js";
import type { Backlog, BacklogQuery, GroupContext, GroupHost } from "./host.js";
import type { LiveGroup } from "./live-group.js";
import { type OffsetEntry, offsetKey } from "./offset-table.js";

export const lagIntervalMs = 5000;
/** A lag that could not be measured for this long is left out, because an old number would look like a healthy one. */
export const lagLifetimeMs = 30_000;
export const maxQueriesPerCall = 500;
const pauseBetweenCallsMs = 20;

export interface Lag {
  readonly records: number;
  /** Undefined if the oldest unread record could not be read, or has no timestamp. */
  readonly ageMs: number | undefined;
}

interface Sample extends Lag {
  readonly takenAtMs: number;
  /** The oldest unread record, while the committed offset stays the same and retention has not passed it. */
  readonly oldest: { readonly offset: number; readonly timestampMs: number } | undefined;
}

interface Probe {
  readonly live: LiveGroup;
  readonly entry: OffsetEntry;
}

/** Measures in the background how far each committed offset trails its partition, so that a scrape waits for nobody. */
export class LagMonitor {
  readonly #context: GroupContext;
  readonly #groups: () => Iterable<LiveGroup>;
  readonly #samples = new WeakMap<LiveGroup, Map<string, Sample>>();
  /** The leaders that are being asked. One that is slow or dead holds up only its own partitions. */
  readonly #busy = new Set<number>();
  #timer: Timer | undefined;

  constructor(context: GroupContext, groups: () => Iterable<LiveGroup>) {
    this.#context = context;
    this.#groups = groups;
  }

  start(host: GroupHost): void {
    this.#timer = every(this.#context.clock, lagIntervalMs, () => this.#measureAll(host));
  }

  stop(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
  }

  lagOf(live: LiveGroup, entry: OffsetEntry): Lag | undefined {
    const sample = this.#samples.get(live)?.get(offsetKey(entry));
    return sample !== undefined && this.#context.clock.nowMs() - sample.takenAtMs < lagLifetimeMs ? sample : undefined;
  }

  #measureAll(host: GroupHost): void {
    const byLeader = new Map<number, Probe[]>();
    for (const live of this.#groups()) {
      const [old, kept] = [this.#samples.get(live), new Map<string, Sample>()];
      this.#samples.set(live, kept);
      for (const entry of live.offsets.all) {
        if (entry.value.offset < 0) continue;
        const sample = old?.get(offsetKey(entry));
        if (sample !== undefined) kept.set(offsetKey(entry), sample);
        const leader = this.#context.image.partition(entry)?.leader ?? noLeader;
        if (leader === noLeader || this.#busy.has(leader)) continue;
        if (byLeader.get(leader)?.push({ live, entry }) === undefined) byLeader.set(leader, [{ live, entry }]);
      }
    }
    for (const [leader, probes] of byLeader) void this.#measure(host, leader, probes);
  }

  async #measure(host: GroupHost, leader: number, probes: readonly Probe[]): Promise<void> {
    const { clock } = this.#context;
    this.#busy.add(leader);
    try {
      for (let done = 0; done < probes.length && this.#timer !== undefined; ) {
        const asked = probes.slice(done, done + maxQueriesPerCall);
        const queries = asked.map((probe) => this.#query(probe));
        const backlogs = await host.backlogs(leader, queries);
        for (const [index, probe] of asked.entries()) this.#note(probe, backlogs[index]);
        done += Math.max(1, backlogs.length);
        if (done < probes.length) await sleep(clock, pauseBetweenCallsMs);
      }
    } catch (error) {
      rethrowBug(error);
    } finally {
      this.#busy.delete(leader);
    }
  }

  #query(probe: Probe): BacklogQuery {
    const { topicId, partition, value } = probe.entry;
    return { topicId, partition, offset: value.offset, wantsTimestamp: this.#knownOldest(probe) === undefined };
  }

  #knownOldest({ live, entry }: Probe): Sample["oldest"] {
    const oldest = this.#samples.get(live)?.get(offsetKey(entry))?.oldest;
    return oldest?.offset === entry.value.offset ? oldest : undefined;
  }

  #note(probe: Probe, backlog: Backlog | undefined): void {
    if (!backlog?.known) return;
    const { clock } = this.#context;
    const { offset } = probe.entry.value;
    const retained = offset >= backlog.startOffset;
    const records = Math.max(0, backlog.endOffset - Math.max(offset, backlog.startOffset));
    const remembered = retained ? this.#knownOldest(probe)?.timestampMs : undefined;
    const timestampMs = backlog.timestampMs >= 0 ? backlog.timestampMs : remembered;
    const ageMs = timestampMs === undefined ? undefined : Math.max(0, clock.wallMs() - timestampMs);
    this.#samples.get(probe.live)?.set(offsetKey(probe.entry), {
      records,
      ageMs: records === 0 ? 0 : ageMs,
      takenAtMs: clock.nowMs(),
      oldest: retained && timestampMs !== undefined ? { offset, timestampMs } : undefined,
    });
  }
}
