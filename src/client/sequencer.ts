import { defined } from "../platform/assert.js";
import type { BrokerApi } from "../platform/broker-api.js";
import { nextSequence, type ProducerStamp } from "../records/batch.js";

const maxProducerEpoch = 2 ** 15 - 1;

/** The id that a producer's partitions share. Each counts its own epochs and sequences under it. */
export class ProducerIds {
  #current: number | undefined;

  /** The shared id, unless it is the one that the asking partition has used up. Earlier ones never come back. */
  other(spent: number | undefined): number | undefined {
    return this.#current === spent ? undefined : this.#current;
  }

  /** Each partition asks its own leader, so that it depends on no other broker. */
  async request(broker: BrokerApi): Promise<void> {
    this.#current = await broker.newProducerId();
  }
}

/** Numbers one partition's batches, so that brokers can tell a retry from a new batch and notice a gap. */
export class Sequencer {
  readonly #ids: ProducerIds;
  #next: ProducerStamp | undefined;
  #spentId: number | undefined;

  constructor(ids: ProducerIds) {
    this.#ids = ids;
  }

  /** False if it needs a new id first. */
  prepare(): boolean {
    if (this.#next !== undefined) return true;
    const producerId = this.#ids.other(this.#spentId);
    if (producerId === undefined) return false;
    this.#next = { producerId, producerEpoch: 0, baseSequence: 0 };
    return true;
  }

  take(recordCount: number): ProducerStamp {
    const stamp = defined(this.#next, "the producer's id");
    this.#next = { ...stamp, baseSequence: nextSequence(stamp.baseSequence, recordCount) };
    return stamp;
  }

  /** Starts again from sequence 0. The first batch of the higher epoch fences any stray request of the old one. */
  restart(): void {
    if (this.#next === undefined) return;
    const { producerId, producerEpoch } = this.#next;
    if (producerEpoch === maxProducerEpoch) this.discardId();
    else this.#next = { producerId, producerEpoch: producerEpoch + 1, baseSequence: 0 };
  }

  discardId(): void {
    this.#spentId = this.#next?.producerId ?? this.#spentId;
    this.#next = undefined;
  }
}
