import assert from "node:assert/strict";
import { batchesIn, type ProducerStamp, readBatchHeader, stampBatch } from "../../src/records/batch.js";
import { BatchBuilder } from "../../src/records/builder.js";
import type { Compression } from "../../src/records/compression.js";
import { type DecodedRecord, decodeBatch } from "../../src/records/decode.js";
import { filler, thinBatch } from "../../src/records/thinning.js";
import type { Log, LogSettings } from "../../src/storage/log.js";
import { readAll } from "./fixtures.js";
import { LogModel } from "./log-model.js";

/** A pass is due whenever anything committed is dirty. */
export const eager: Partial<LogSettings> = { cleanupPolicy: "compact", maxCompactionLagMs: 0, deleteRetentionMs: 0 };

export interface KeyedOptions {
  readonly epoch?: number;
  readonly producer?: ProducerStamp | undefined;
  readonly compression?: Compression;
  readonly timestampMs?: number;
}

/** A stamped batch. "k=v" is a value, "k" a tombstone, and "=v" has no key. */
export function keyedBatch(baseOffset: number, records: readonly string[], options: KeyedOptions = {}): Buffer {
  const { epoch = 0, timestampMs = 1000 } = options;
  const builder = new BatchBuilder(options);
  records.forEach((record, index) => {
    const [key, value = null] = record.split("=");
    builder.add({ key: key || null, value, timestampMs: timestampMs + index });
  });
  const batch = Buffer.from(builder.build(options.producer));
  stampBatch(batch, { baseOffset, leaderEpoch: epoch });
  return batch;
}

export async function recordsIn(log: Log): Promise<DecodedRecord[]> {
  return [...batchesIn(await readAll(log))].flatMap(({ bytes }) => decodeBatch(bytes));
}

/** In the notation of `keyedBatch`. */
export async function contentsOf(log: Log): Promise<string[]> {
  return (await recordsIn(log)).map(({ key, value }) => `${key ?? ""}${value === null ? "" : `=${value}`}`);
}

export function compact(log: Log): Promise<void> {
  log.compaction.tick();
  return log.compaction.run();
}

/** Every batch that was ever appended, and the rules for what a compacted log may lack. */
export class KeyedModel extends LogModel {
  highWaterMark = 0;
  /** All replicas have compacted this far. */
  tombstoneOffset = 0;

  get records(): DecodedRecord[] {
    return this.live.flatMap(({ bytes }) => decodeBatch(bytes));
  }

  /** What another replica would send from `offset` on, if it had compacted below `compactedOffset`. */
  peerCopy(offset: number, compactedOffset: number): Buffer {
    const lastOffsets = this.#lastOffsets(compactedOffset);
    const copy: Buffer[] = [];
    let gap: { baseOffset: number; endOffset: number; leaderEpoch: number } | undefined;
    for (const batch of this.live) {
      const keep = ({ key, offset }: { key: Buffer | null; offset: number }): boolean =>
        key === null || offset >= (lastOffsets.get(String(key)) ?? 0);
      const bytes = thinBatch({ header: batch, bytes: batch.bytes }, keep);
      const committed = this.batchesOf(batch.producerId).filter((it) => it.baseOffset < compactedOffset);
      if (readBatchHeader(bytes).recordCount > 0 || (batch.producerId >= 0 && committed.slice(-5).includes(batch))) {
        gap = undefined;
        copy.push(bytes);
        continue;
      }
      if (gap?.leaderEpoch === batch.leaderEpoch) copy.pop();
      gap = gap?.leaderEpoch === batch.leaderEpoch ? { ...gap, endOffset: batch.endOffset } : batch;
      copy.push(filler(gap));
    }
    return Buffer.concat(copy.filter((bytes) => readBatchHeader(bytes).endOffset > offset));
  }

  async check(log: Log): Promise<void> {
    assert.deepEqual([log.startOffset, log.endOffset], [this.startOffset, this.endOffset]);
    const held = new Map((await recordsIn(log)).map((record) => [record.offset, record]));
    assert.deepEqual(log.damage, []);
    const { records } = this;
    const committed = this.#lastOffsets(this.highWaterMark);
    // Among those held: a repair may bring back a value whose next record has given way to one that no pass has reached.
    const seen = [...held.values()].filter(
      ({ key, offset }) => key !== null && offset < log.compaction.compactedOffset,
    );
    const compacted = new Map(seen.map(({ key, offset }) => [String(key), offset]));
    const heldKeys = new Set<string>();
    for (const record of records) {
      const { offset, value } = record;
      const key = String(record.key);
      if (held.has(offset)) {
        assert.deepEqual(held.get(offset), record);
        assert(offset >= (compacted.get(key) ?? 0), `offset ${offset} was replaced, and outlived a pass`);
        if (value !== null) heldKeys.add(key);
      } else if (offset >= (committed.get(key) ?? 0)) {
        assert(record.key !== null && value === null && offset < this.tombstoneOffset, `offset ${offset} was lost`);
        assert(!heldKeys.has(key), `key ${key} outlived its tombstone`);
      }
    }
    assert.equal(held.size, records.filter(({ offset }) => held.has(offset)).length);

    for (let epoch = 0; epoch <= this.lastEpoch; epoch++)
      assert.deepEqual(log.endOfEpoch(epoch), this.endOfEpoch(epoch));
    for (const { timestampMs } of records.filter((_, index) => index % 7 === 0)) {
      const first = [...held.values()].find((record) => record.timestampMs >= timestampMs);
      assert.equal((await log.findTimestamp({ timestampMs, endOffset: Infinity }))?.offset, first?.offset);
    }
    for (const id of new Set(this.batches.map((batch) => batch.producerId).filter((id) => id >= 0))) {
      for (const batch of this.batchesOf(id).slice(-5)) {
        assert.deepEqual(log.checkSequence(batch), { startOffset: batch.baseOffset, endOffset: batch.endOffset });
      }
    }
  }

  #lastOffsets(endOffset: number): Map<string, number> {
    const keyed = this.records.filter(({ key, offset }) => key !== null && offset < endOffset);
    return new Map(keyed.map(({ key, offset }) => [String(key), offset]));
  }
}
