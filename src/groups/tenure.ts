import { rethrowBug } from "../platform/assert.js";
import type { Timer } from "../platform/clock.js";
import { hasCode, messageOf, TidemarkError } from "../platform/errors.js";
import type { GroupContext, LedLog } from "./host.js";
import { Journal } from "./journal.js";
import { Shard } from "./shard.js";

/** This broker's time as the coordinator for one partition of the offsets topic: one leader epoch. */
export class Tenure {
  readonly log: LedLog;
  readonly journal: Journal;
  readonly #context: GroupContext;
  #shard: Shard | undefined;
  #failure: TidemarkError | undefined;
  #retry: Timer | undefined;

  constructor(log: LedLog, context: GroupContext) {
    this.log = log;
    this.journal = new Journal(log, context);
    this.#context = context;
    log.watch(() => {
      if (!log.active) this.#end();
    });
    void this.#load();
  }

  /** Undefined until the groups are loaded, and after the epoch. */
  get shard(): Shard | undefined {
    return this.#shard;
  }

  /** Why the last attempt to load failed. */
  get failure(): TidemarkError | undefined {
    return this.#failure;
  }

  async #load(): Promise<void> {
    const { clock, logger, settings } = this.#context;
    const partition = this.log.label;
    const startedAtMs = clock.nowMs();
    try {
      this.#shard = await Shard.load(this.journal, this.#context);
      this.#failure = undefined;
      const fields = { partition, groups: this.#shard.groups.size, tookMs: Math.round(clock.nowMs() - startedAtMs) };
      if (fields.groups > 0) logger.info(fields, "loaded groups");
      if (!this.log.active) this.#end();
    } catch (error) {
      rethrowBug(error);
      if (!this.log.active) return;
      const failure = explain(error, partition);
      if (failure.reason !== this.#failure?.reason)
        logger.error({ partition, error: failure.reason }, "cannot load groups");
      this.#failure = failure;
      this.#retry = clock.after(settings.failureTimeoutMs, () => void this.#load());
    }
  }

  #end(): void {
    this.#retry?.cancel();
    this.#shard?.close();
    this.#shard = undefined;
  }
}

function explain(error: unknown, partition: string): TidemarkError {
  const start = `The groups in ${partition} cannot be loaded.`;
  if (!hasCode(error, "LOG_DAMAGED", "CORRUPT_BATCH", "INVALID_BATCH")) {
    return new TidemarkError("COORDINATOR_NOT_AVAILABLE", `${start} ${messageOf(error)}`);
  }
  const { startOffset, endOffset } = error.details;
  if (startOffset === undefined || endOffset === undefined)
    return new TidemarkError("LOG_DAMAGED", `${start} ${error.reason}`);
  return new TidemarkError(
    "LOG_DAMAGED",
    `${start} Its offsets ${startOffset} to ${endOffset - 1} are damaged, and no reachable replica has a good copy. ` +
      "Start any replica that is down, or restore the segment file from a backup.",
    error.details,
  );
}
