import { type BatchHeader, type ProducerStamp, readBatchHeader, stampBatch } from "../../src/records/batch.js";
import { BatchBuilder, type RecordInput } from "../../src/records/builder.js";
import { fileName, folderName } from "../../src/storage/file-names.js";
import type { Log, LogListener, LogSettings, PartitionId } from "../../src/storage/log.js";
import type { LogStoreLimits } from "../../src/storage/log-store.js";

export const orders: PartitionId = { topic: "orders", partition: 0, topicId: "0123456789abcdef".repeat(2) };

export const defaultSettings: LogSettings = {
  durability: "fsync",
  segmentBytes: 1024 * 1024,
  segmentMs: 86_400_000,
  retentionMs: -1,
  retentionBytes: -1,
  cleanupPolicy: "delete",
  deleteRetentionMs: 86_400_000,
  minCompactionLagMs: 0,
  maxCompactionLagMs: Number.MAX_SAFE_INTEGER,
  minCleanableDirtyRatio: 0.5,
};

export const defaultLimits: LogStoreLimits = {
  tailCacheBytes: 1024 * 1024,
  maxOpenFiles: 16,
  checkpointIntervalMs: 5000,
  diskReserveBytes: 0,
  scrubBytesPerSecond: 0,
  scrubIntervalMs: 86_400_000,
  compactionMemoryBytes: 64 * 1024,
};

export function folderOf(dataDir: string, id = orders): string {
  return `${dataDir}/partitions/${folderName(id)}`;
}

export function segmentOf(dataDir: string, baseOffset: number): string {
  return `${folderOf(dataDir)}/${fileName("log", baseOffset)}`;
}

export interface BatchOptions extends Partial<RecordInput> {
  readonly epoch?: number;
  readonly count?: number;
  readonly producer?: ProducerStamp | undefined;
}

/** A stamped batch. With the defaults it holds one record and takes 100 bytes. */
export function batchAt(baseOffset: number, options: BatchOptions = {}): Buffer {
  const { epoch = 0, count = 1, timestampMs = 1000, value = String(baseOffset).padEnd(32, "."), headers } = options;
  const builder = new BatchBuilder();
  for (let index = 0; index < count; index++)
    builder.add({ key: null, value, headers, timestampMs: timestampMs + index });
  const batch = Buffer.from(builder.build(options.producer));
  stampBatch(batch, { baseOffset, leaderEpoch: epoch });
  return batch;
}

export function appendBatches(
  log: Log,
  count: number,
  options: (index: number) => BatchOptions = () => ({}),
): Buffer[] {
  return Array.from({ length: count }, (_, index) => {
    const batch = batchAt(log.endOffset, options(index));
    log.append(batch);
    return batch;
  });
}

export function sequenced(baseSequence: number, producerId = 7, producerEpoch = 0): BatchOptions {
  return { producer: { producerId, producerEpoch, baseSequence } };
}

export function headerOf(options: BatchOptions): BatchHeader {
  return readBatchHeader(batchAt(0, options));
}

export async function readAll(log: Log, from = log.startOffset, to = log.endOffset): Promise<Buffer> {
  const buffers: Buffer[] = [];
  for (let offset = from; offset < to; ) {
    const result = await log.read({ offset, endOffset: to, maxBytes: 64 * 1024 });
    if (result.bytes === 0) throw new Error(`The read at ${offset} returned nothing.`);
    buffers.push(...result.batches);
    offset = result.nextOffset;
  }
  return Buffer.concat(buffers);
}

/** Reads the whole log, stepping over damage, so that all of it is found. */
export async function survey(log: Log): Promise<[number, number][]> {
  for (let offset = log.startOffset; offset < log.endOffset; ) {
    offset = await log.read({ offset, endOffset: Infinity, maxBytes: 64 * 1024 }).then(
      (result) => result.nextOffset,
      (error) => (error.code === "LOG_DAMAGED" ? error.details.endOffset : Promise.reject(error)),
    );
  }
  return log.damage.map((range) => [range.startOffset, range.endOffset]);
}

export class RecordingListener implements LogListener {
  damagedCalls = 0;
  failure: Error | undefined;
  #wake = (): void => {};

  durable(): void {
    this.#wake();
  }

  damaged(): void {
    this.damagedCalls++;
    this.#wake();
  }

  failed(error: Error): void {
    this.failure = error;
    this.#wake();
  }

  /** Waits for a condition that one of the log's calls will bring about. */
  async until(condition: () => boolean): Promise<void> {
    while (!condition()) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
  }
}
