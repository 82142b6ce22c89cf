import type { FetchedBatches, FetchPosition, OffsetRequest, ProduceResult } from "../../src/platform/broker-api.js";
import { TidemarkError } from "../../src/platform/errors.js";
import { type BatchHeader, checkBatchAt, readBatchHeader, stampBatch } from "../../src/records/batch.js";
import { BatchBuilder } from "../../src/records/builder.js";
import { decodeBatch } from "../../src/records/decode.js";

/** A partition as one log that commits at once, with the brokers' rules for producer sequences. */
export class ScriptedPartition {
  leader: number | undefined;
  leaderEpoch = 0;
  startOffset = 0;
  batches: { header: BatchHeader; bytes: Buffer }[] = [];
  #producersKnownFrom = 0;

  constructor(leader: number) {
    this.leader = leader;
  }

  get endOffset(): number {
    return this.batches.at(-1)?.header.endOffset ?? 0;
  }

  values(): string[] {
    return this.batches.flatMap(({ bytes }) => decodeBatch(bytes).map((record) => String(record.value)));
  }

  /** Appends one batch, as another client would. */
  write(...values: string[]): void {
    const builder = new BatchBuilder();
    for (const value of values) builder.add({ key: null, value, timestampMs: 1000 * this.endOffset });
    this.append(builder.build());
  }

  forgetProducers(): void {
    this.#producersKnownFrom = this.endOffset;
  }

  truncate(endOffset: number): void {
    this.batches = this.batches.filter(({ header }) => header.endOffset <= endOffset);
  }

  append(bytes: Buffer): ProduceResult {
    const header = checkBatchAt(bytes, 0);
    if (typeof header === "string") throw new TidemarkError("CORRUPT_BATCH", header);
    const { leaderEpoch, endOffset: baseOffset } = this;
    const original = header.producerId === -1 ? undefined : this.#checkSequence(header);
    if (original !== undefined) return { baseOffset: original.baseOffset, leaderEpoch, duplicate: true };
    stampBatch(bytes, { baseOffset, leaderEpoch });
    this.batches.push({ header: readBatchHeader(bytes), bytes });
    return { baseOffset, leaderEpoch, duplicate: false };
  }

  read(
    { offset, lastEpoch }: FetchPosition,
    budget: { bytes: number; first: boolean },
  ): Omit<FetchedBatches, "topicId"> {
    const { startOffset, endOffset, leaderEpoch } = this;
    const partingAt = this.batches.find(({ header }) => header.leaderEpoch > (lastEpoch ?? 0))?.header.baseOffset;
    if (lastEpoch !== undefined && (partingAt ?? endOffset) < offset) {
      throw new TidemarkError("LOG_TRUNCATED", "The log was cut.", { endOffset: partingAt ?? endOffset });
    }
    if (offset < startOffset || offset > endOffset) {
      throw new TidemarkError("OFFSET_OUT_OF_RANGE", "There is no such offset.", { startOffset, endOffset });
    }
    const batches: Buffer[] = [];
    for (const { bytes } of this.batches.filter(({ header }) => header.endOffset > offset)) {
      if (bytes.length > budget.bytes && !budget.first) break;
      batches.push(Buffer.from(bytes));
      budget.bytes -= bytes.length;
      budget.first = false;
    }
    return { leaderEpoch, logStartOffset: startOffset, highWaterMark: endOffset, batches };
  }

  offsetAt(at: OffsetRequest["at"]): number {
    if (at === "earliest") return this.startOffset;
    if (at === "latest") return this.endOffset;
    return (
      this.batches.find(({ header }) => header.maxTimestampMs >= at.timestampMs)?.header.baseOffset ?? this.endOffset
    );
  }

  /** The batch that this one repeats, if any. */
  #checkSequence({ producerId, producerEpoch, baseSequence }: BatchHeader): BatchHeader | undefined {
    const known = this.batches
      .map(({ header }) => header)
      .filter((header) => header.producerId === producerId && header.baseOffset >= this.#producersKnownFrom);
    const last = known.at(-1);
    if (last === undefined) {
      if (baseSequence !== 0) throw new TidemarkError("UNKNOWN_PRODUCER", "The producer is unknown.");
      return undefined;
    }
    if (producerEpoch < last.producerEpoch) throw new TidemarkError("PRODUCER_FENCED", "The epoch is old.");
    const original = known.slice(-5).find((h) => h.producerEpoch === producerEpoch && h.baseSequence === baseSequence);
    const expected = producerEpoch > last.producerEpoch ? 0 : last.baseSequence + last.recordCount;
    if (original === undefined && baseSequence !== expected) {
      throw new TidemarkError("OUT_OF_ORDER_SEQUENCE", `Sequence ${baseSequence} is not ${expected}.`);
    }
    return original;
  }
}
