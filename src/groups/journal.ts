import type { Timer } from "../platform/clock.js";
import { hasCode, TidemarkError } from "../platform/errors.js";
import { batchesIn } from "../records/batch.js";
import { BatchBuilder } from "../records/builder.js";
import { decodeBatch } from "../records/decode.js";
import type { GroupContext, LedLog } from "./host.js";
import { decodeRecord, encodeRecord, type GroupRecord } from "./records.js";

interface Waiter {
  readonly endOffset: number;
  readonly timer: Timer;
  readonly resolve: (committed: boolean) => void;
}

/**
 * One partition of the offsets topic, as its coordinator writes and reads it in one epoch.
 *
 * Memory follows the log's end, not its mark: a record is applied when it is appended, and whatever reveals it waits
 * for the commit. Within an epoch an appended record can only commit, and memory is dropped when the epoch ends. So
 * a write that times out leaves nothing to undo.
 */
export class Journal {
  readonly #log: LedLog;
  readonly #context: GroupContext;
  /** In order of `endOffset`. */
  readonly #waiters = new Set<Waiter>();
  #confirmedAtMs = Number.NEGATIVE_INFINITY;
  #confirming: Promise<boolean> | undefined;
  #confirmingNext: Promise<boolean> | undefined;

  constructor(log: LedLog, context: GroupContext) {
    this.#log = log;
    this.#context = context;
    log.watch(() => this.#release());
  }

  /** Whether this broker was known to be the coordinator a moment ago. No safety rule depends on it. */
  get recentlyConfirmed(): boolean {
    const { clock, settings } = this.#context;
    return clock.nowMs() - this.#confirmedAtMs < settings.failureTimeoutMs / 2;
  }

  deposed(): TidemarkError {
    const reason = `Broker ${this.#context.nodeId} no longer leads ${this.#log.label}. Find the group's coordinator again.`;
    return new TidemarkError("NOT_COORDINATOR", reason);
  }

  checkActive(): void {
    if (!this.#log.active) throw this.deposed();
  }

  /** Passes on every record that earlier coordinators left, once all of them are committed. */
  async replay(apply: (record: GroupRecord) => void): Promise<void> {
    const log = this.#log;
    while (!(await this.#reachEnd())) this.checkActive();
    for (let offset = log.startOffset; offset < log.endOffset; ) {
      const { batches, nextOffset } = await log.read(offset);
      this.checkActive();
      for (const { bytes } of batches.flatMap((buffer) => [...batchesIn(buffer)])) {
        for (const record of decodeBatch(bytes)) if (record.offset >= offset) apply(decodeRecord(record));
      }
      if (nextOffset <= offset) throw new TidemarkError("LOG_DAMAGED", `Nothing can be read at offset ${offset}.`);
      offset = nextOffset;
    }
  }

  /** As one batch, so that all commit or none. If it throws, nothing was appended. */
  append(records: readonly GroupRecord[]): void {
    this.checkActive();
    const builder = new BatchBuilder();
    const timestampMs = Math.max(0, Math.floor(this.#context.clock.wallMs()));
    for (const record of records) builder.add({ ...encodeRecord(record), timestampMs });
    try {
      this.#log.append(builder.build());
    } catch (error) {
      if (!hasCode(error, "NOT_ENOUGH_REPLICAS", "DISK_FULL", "BROKER_BUSY", "STORAGE_FAILED")) throw error;
      throw new TidemarkError("COORDINATOR_NOT_AVAILABLE", `The coordinator cannot write. ${error.reason}`);
    }
  }

  /** For the caller that has just appended: waits for the commit, and rejects with OUTCOME_UNKNOWN. */
  async written(): Promise<void> {
    if (await this.#reachEnd()) return;
    const cause = this.#log.active ? "could not confirm it in time" : "changed its leader before it was confirmed";
    throw new TidemarkError("OUTCOME_UNKNOWN", `${this.#log.label} has the change, and ${cause}. It may yet commit.`);
  }

  /**
   * Resolves if what memory holds at the call is committed, and no successor had committed anything by then. Without
   * it, a coordinator that is cut off would serve assignments and offsets that have since been replaced.
   */
  async current(): Promise<void> {
    const proofs = await Promise.all([this.#reachEnd(), this.#confirm()]);
    this.#check(proofs.every(Boolean));
  }

  /** The second half of `current` alone. */
  async stillLeading(): Promise<void> {
    this.#check(await this.#confirm());
  }

  #check(proven: boolean): void {
    this.checkActive();
    if (proven) return;
    const reason = `Broker ${this.#context.nodeId} cannot reach enough replicas of ${this.#log.label}`;
    throw new TidemarkError("COORDINATOR_NOT_AVAILABLE", `${reason}; see \`tidemark cluster status\`.`);
  }

  /** A round that is under way began too early to vouch for this caller, so all who come meanwhile share the next. */
  #confirm(): Promise<boolean> {
    if (this.#confirming !== undefined) {
      this.#confirmingNext ??= this.#confirming.then(() => {
        this.#confirmingNext = undefined;
        return this.#confirming ?? this.#confirm();
      });
      return this.#confirmingNext;
    }
    const askedAtMs = this.#context.clock.nowMs();
    this.#confirming = this.#log.confirm().then((confirmed) => {
      this.#confirming = undefined;
      if (confirmed) this.#confirmedAtMs = askedAtMs;
      return confirmed;
    });
    return this.#confirming;
  }

  /** Resolves to whether all that has been appended so far committed in time. */
  #reachEnd(): Promise<boolean> {
    const { active, endOffset, committedOffset = -1 } = this.#log;
    if (!active || committedOffset >= endOffset) return Promise.resolve(active);
    const { clock, settings } = this.#context;
    return new Promise((resolve) => {
      // Long enough for a silent follower to be dropped from the ISR.
      const timer = clock.after(2.5 * settings.failureTimeoutMs, () => this.#finish(waiter, false));
      const waiter = { endOffset, timer, resolve };
      this.#waiters.add(waiter);
    });
  }

  #release(): void {
    const { active, committedOffset = -1 } = this.#log;
    for (const waiter of this.#waiters) {
      if (active && waiter.endOffset > committedOffset) return;
      this.#finish(waiter, active);
    }
  }

  #finish(waiter: Waiter, committed: boolean): void {
    this.#waiters.delete(waiter);
    waiter.timer.cancel();
    waiter.resolve(committed);
  }
}
