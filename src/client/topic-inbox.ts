import type { TidemarkError } from "../platform/errors.js";
import { detached, type OutgoingRecord } from "./outgoing-record.js";
import type { ProducerContext } from "./partition-sender.js";
import { ProduceError } from "./produce-error.js";
import { aborted } from "./retry-policy.js";
import { refuse, type TopicWriter } from "./topic-writer.js";

/** Holds a topic's records, in the order of their sends, while the client looks the topic up. */
export class TopicInbox {
  readonly #context: ProducerContext;
  #held: { readonly record: OutgoingRecord; readonly sentMs: number }[] = [];

  constructor(context: ProducerContext) {
    this.#context = context;
  }

  /** How long the oldest record may still wait. Undefined if there is none. */
  get timeLeftMs(): number | undefined {
    const [oldest] = this.#held;
    return oldest && this.#timeLeftMs(oldest.sentMs);
  }

  hold(record: OutgoingRecord): void {
    this.#held.push({ record: detached(record), sentMs: this.#context.cluster.clock.nowMs() });
  }

  moveTo(writer: TopicWriter): void {
    this.dropAborted();
    for (const { record, sentMs } of this.#held.splice(0)) writer.write(record, sentMs);
  }

  dropAborted(): void {
    this.#drop(({ receipt }) => (receipt.signal?.aborted ? aborted("The send", receipt.signal) : undefined));
  }

  dropExpired(error: TidemarkError): void {
    const shared = new ProduceError(error, false);
    this.#drop((_, sentMs) => (this.#timeLeftMs(sentMs) < 1 ? shared : undefined));
  }

  failAll(error: TidemarkError): void {
    const shared = new ProduceError(error, false);
    this.#drop(() => shared);
  }

  #timeLeftMs(sentMs: number): number {
    return sentMs + this.#context.settings.deliveryTimeoutMs - this.#context.cluster.clock.nowMs();
  }

  #drop(reasonFor: (record: OutgoingRecord, sentMs: number) => TidemarkError | undefined): void {
    this.#held = this.#held.filter(({ record, sentMs }) => {
      const reason = reasonFor(record, sentMs);
      if (reason !== undefined) refuse(this.#context, record, reason);
      return reason === undefined;
    });
  }
}
