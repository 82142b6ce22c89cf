import type { LogView } from "./core.js";
import { defaultLimits } from "./limits.js";
import type { Entry } from "./types.js";

/** What Raft replicates. It is shown committed entries only, in order. */
export interface StateMachine {
  /** Called once per start and awaited before anything is applied. */
  prepare(clusterId: string): Promise<void>;
  /** For an entry with a command. */
  apply(entry: Entry): void;
  snapshot(): Buffer;
  restore(data: Buffer): void;
}

/** Feeds committed entries to the state machine, and takes its snapshots. */
export class Applier {
  readonly #log: LogView;
  readonly #machine: StateMachine;
  readonly #snapshotEntries: number;
  #appliedTerm = 0;
  #bytesSinceSnapshot = 0;

  constructor(log: LogView, machine: StateMachine, snapshotEntries: number) {
    this.#log = log;
    this.#machine = machine;
    this.#snapshotEntries = snapshotEntries;
  }

  get appliedTerm(): number {
    return this.#appliedTerm;
  }

  applyCommitted(): void {
    const log = this.#log;
    if (log.appliedIndex === log.commitIndex) return;
    const { snapshot, entries } = log.takeCommitted();
    if (snapshot) {
      this.#machine.restore(snapshot.data);
      this.#appliedTerm = snapshot.last.term;
      this.#bytesSinceSnapshot = 0;
    }
    for (const entry of entries) {
      if (entry.command.length > 0) this.#machine.apply(entry);
      this.#appliedTerm = entry.term;
      this.#bytesSinceSnapshot += entry.command.length;
    }
    const isLong = log.appliedIndex - log.snapshot.last.index >= this.#snapshotEntries;
    if (!isLong && this.#bytesSinceSnapshot < defaultLimits.bytesBetweenSnapshots) return;
    log.compact(this.#machine.snapshot());
    this.#bytesSinceSnapshot = 0;
  }
}
