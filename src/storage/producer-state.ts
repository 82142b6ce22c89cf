import { TidemarkError } from "../platform/errors.js";
import { type BatchHeader, nextSequence } from "../records/batch.js";
import type { OffsetRange } from "./log.js";

export const maxProducers = 10_000;
/** As many as a producer may have in flight. */
const rememberedBatches = 5;

type WrittenBatch = readonly [baseSequence: number, recordCount: number, baseOffset: number];

/** The form in which snapshots hold a producer. Its batches are oldest first, and there is at least one. */
export type ProducerRow = readonly [producerId: number, producerEpoch: number, batches: readonly WrittenBatch[]];

/** The last batches of each idempotent producer. It follows from the log alone, so all replicas agree on it. */
export class ProducerState {
  /** Least recently written first. */
  readonly #producers = new Map<number, { epoch: number; batches: WrittenBatch[] }>();

  constructor(rows: readonly ProducerRow[] = []) {
    for (const [id, epoch, batches] of rows) this.#producers.set(id, { epoch, batches: [...batches] });
  }

  get size(): number {
    return this.#producers.size;
  }

  rows(): ProducerRow[] {
    return Array.from(this.#producers, ([id, { epoch, batches }]) => [id, epoch, [...batches]]);
  }

  /** See `Log.checkSequence`. `partition` is for the error's message. */
  check(header: BatchHeader, partition: string): OffsetRange | undefined {
    const { producerId, producerEpoch, baseSequence, recordCount } = header;
    if (producerId < 0) return undefined;
    const producer = this.#producers.get(producerId);
    if (producer === undefined) {
      if (baseSequence === 0) return undefined;
      throw new TidemarkError(
        "UNKNOWN_PRODUCER",
        `${partition} has no batch of producer ${producerId}, which sent sequence ${baseSequence}. Start from 0.`,
      );
    }
    if (producerEpoch < producer.epoch) {
      throw new TidemarkError(
        "PRODUCER_FENCED",
        `Producer ${producerId} sent epoch ${producerEpoch} to ${partition}, which has seen ${producer.epoch}. Use a new producer.`,
      );
    }
    let expected = 0;
    if (producerEpoch === producer.epoch) {
      for (const [sequence, count, offset] of producer.batches) {
        // A retry whose first answer was lost must not be written twice.
        if (sequence === baseSequence && count === recordCount)
          return { startOffset: offset, endOffset: offset + count };
        expected = nextSequence(sequence, count);
      }
    }
    if (baseSequence === expected) return undefined;
    throw new TidemarkError(
      "OUT_OF_ORDER_SEQUENCE",
      `Producer ${producerId} sent sequence ${baseSequence} to ${partition}, which expects ${expected}. Send batches in order.`,
    );
  }

  apply(header: BatchHeader): void {
    const { producerId, producerEpoch } = header;
    if (producerId < 0) return;
    let producer = this.#producers.get(producerId);
    if (producer?.epoch !== producerEpoch) producer = { epoch: producerEpoch, batches: [] };
    if (producer.batches.length === rememberedBatches) producer.batches.shift();
    // A batch keeps its span when compaction takes records out of it.
    producer.batches.push([header.baseSequence, header.endOffset - header.baseOffset, header.baseOffset]);
    this.#producers.delete(producerId);
    this.#producers.set(producerId, producer);
    if (this.#producers.size > maxProducers) this.#producers.delete(this.#producers.keys().next().value as number);
  }
}

/** What a later state still shows of the one at `offset`: the best that is left when damage hides the exact one. */
export function rowsBelow(rows: readonly ProducerRow[], offset: number): ProducerRow[] {
  return rows.flatMap(([id, epoch, batches]): ProducerRow[] => {
    const below = batches.filter(([, , baseOffset]) => baseOffset < offset);
    return below.length === 0 ? [] : [[id, epoch, below]];
  });
}
