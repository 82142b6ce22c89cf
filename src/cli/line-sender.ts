import type { Producer } from "../client/api.js";
import { ProduceError } from "../client/produce-error.js";
import type { ProducerRecord } from "../client/records.js";
import { type Fate, LineLedger } from "./line-ledger.js";

export interface LineRecord extends ProducerRecord {
  readonly line: number;
  readonly value: Buffer | null;
}

/** Sends lines through a producer, and keeps account of what became of each. */
export class LineSender {
  readonly ledger = new LineLedger();
  readonly written = { records: 0, bytes: 0 };
  readonly #producer: Producer;
  readonly #topic: string;
  readonly #onFailure: (error: unknown) => void;
  readonly #sends = new Set<Promise<void>>();
  #lastLine = 0;

  constructor(producer: Producer, topic: string, onFailure: (error: unknown) => void) {
    this.#producer = producer;
    this.#topic = topic;
    this.#onFailure = onFailure;
  }

  /** No line from this one on has been sent. */
  get nextLine(): number {
    return this.#lastLine + 1;
  }

  send(records: readonly LineRecord[]): void {
    const firstLine = this.nextLine;
    const last = records.at(-1);
    if (last === undefined) return;
    this.#lastLine = last.line;

    const send = this.#producer
      .sendMany(this.#topic, records)
      .then(
        () => this.#account(records, firstLine, () => "written"),
        (error: unknown) => {
          const outcomes = error instanceof ProduceError ? error.outcomes : undefined;
          this.#account(records, firstLine, (index) => fateOf(outcomes?.[index] ?? error));
          // The cause, without the client's count for this one call: the ledger speaks for the whole input.
          this.#onFailure(error instanceof ProduceError ? error.cause : error);
        },
      )
      .finally(() => this.#sends.delete(send));
    this.#sends.add(send);
  }

  /** Resolves once every line sent is in the ledger. An abort gives up those that are still unacknowledged. */
  async finish(giveUp: AbortSignal): Promise<void> {
    await this.#producer.close({ signal: giveUp });
    await Promise.all(this.#sends);
  }

  #account(records: readonly LineRecord[], firstLine: number, fateAt: (index: number) => Fate): void {
    let first = firstLine;
    records.forEach(({ line, value }, index) => {
      const fate = fateAt(index);
      // Blank lines share the fate of the record after them, so that they do not break up the ranges.
      this.ledger.record(fate, [first, line]);
      first = line + 1;
      if (fate !== "written") return;
      this.written.records++;
      this.written.bytes += value?.length ?? 0;
    });
  }
}

function fateOf(outcome: unknown): Fate {
  if (outcome instanceof ProduceError) return outcome.mayHaveLanded ? "maybeWritten" : "notWritten";
  // An error that does not say must not be taken for a promise that nothing was written.
  return outcome instanceof Error ? "maybeWritten" : "written";
}
