import { type Outcome, ProduceError } from "./produce-error.js";
import type { Delivery } from "./records.js";

/** Where the outcomes of one call's records go. Each slot is settled once. */
export interface Receipt {
  readonly signal: AbortSignal | undefined;
  deliver(slot: number, delivery: Delivery): void;
  fail(slot: number, error: ProduceError): void;
}

type Reject = (error: ProduceError) => void;

export class SingleReceipt implements Receipt {
  readonly signal: AbortSignal | undefined;
  readonly #resolve: (delivery: Delivery) => void;
  readonly #reject: Reject;

  constructor(signal: AbortSignal | undefined, resolve: (delivery: Delivery) => void, reject: Reject) {
    this.signal = signal;
    this.#resolve = resolve;
    this.#reject = reject;
  }

  deliver(_slot: number, delivery: Delivery): void {
    this.#resolve(delivery);
  }

  fail(_slot: number, error: ProduceError): void {
    this.#reject(error);
  }
}

export class GroupReceipt implements Receipt {
  readonly signal: AbortSignal | undefined;
  readonly #resolve: (deliveries: Delivery[]) => void;
  readonly #reject: Reject;
  readonly #outcomes: Outcome[];
  #open: number;

  constructor(count: number, signal: AbortSignal | undefined, resolve: (all: Delivery[]) => void, reject: Reject) {
    this.signal = signal;
    this.#resolve = resolve;
    this.#reject = reject;
    this.#outcomes = new Array<Outcome>(count);
    this.#open = count;
  }

  deliver(slot: number, delivery: Delivery): void {
    this.#settle(slot, delivery);
  }

  fail(slot: number, error: ProduceError): void {
    this.#settle(slot, error);
  }

  #settle(slot: number, outcome: Outcome): void {
    const outcomes = this.#outcomes;
    outcomes[slot] = outcome;
    if (--this.#open > 0) return;
    const failures = outcomes.filter((each) => each instanceof ProduceError);
    const [first] = failures;
    if (first === undefined) {
      this.#resolve(outcomes as Delivery[]);
      return;
    }
    const mayHaveLanded = failures.some((failure) => failure.mayHaveLanded);
    this.#reject(new ProduceError(first, mayHaveLanded, outcomes));
  }
}
