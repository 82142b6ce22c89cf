import { type BatchHeader, readBatchHeader } from "../../src/records/batch.js";

export interface ModelBatch extends BatchHeader {
  readonly bytes: Buffer;
}

/** A log as a plain array, which keeps even the batches below its start. */
export class LogModel {
  batches: ModelBatch[] = [];
  startOffset = 0;

  get endOffset(): number {
    return this.batches.at(-1)?.endOffset ?? 0;
  }

  get lastEpoch(): number {
    return this.batches.at(-1)?.leaderEpoch ?? -1;
  }

  get live(): ModelBatch[] {
    return this.batches.filter((batch) => batch.baseOffset >= this.startOffset);
  }

  get boundaries(): number[] {
    return [this.startOffset, ...this.live.map((batch) => batch.endOffset)];
  }

  append(bytes: Buffer): void {
    this.batches.push({ ...readBatchHeader(bytes), bytes: Buffer.from(bytes) });
  }

  truncate(offset: number): void {
    this.batches = this.batches.filter((batch) => batch.endOffset <= offset);
  }

  /** What a read must begin with; it may stop short. */
  read(offset: number, endOffset = Infinity): Buffer {
    const batches = this.batches.filter((batch) => batch.endOffset > offset && batch.endOffset <= endOffset);
    return Buffer.concat(batches.map((batch) => batch.bytes));
  }

  endOfEpoch(epoch: number): { epoch: number; endOffset: number } | undefined {
    const last = this.batches.findLast((batch) => batch.endOffset >= this.startOffset && batch.leaderEpoch <= epoch);
    return last && { epoch: last.leaderEpoch, endOffset: last.endOffset };
  }

  /** Records within a batch are a millisecond apart. */
  findTimestamp(wantedMs: number): { offset: number; timestampMs: number } | undefined {
    const batch = this.live.find((it) => it.maxTimestampMs >= wantedMs);
    if (batch === undefined) return undefined;
    const fromEnd = Math.min(batch.recordCount - 1, batch.maxTimestampMs - wantedMs);
    return { offset: batch.endOffset - 1 - fromEnd, timestampMs: batch.maxTimestampMs - fromEnd };
  }

  batchesOf(producerId: number): ModelBatch[] {
    return this.batches.filter((batch) => batch.producerId === producerId);
  }

  nextSequence(producerId: number): number {
    return this.batchesOf(producerId).reduce((sum, batch) => sum + batch.recordCount, 0);
  }
}
