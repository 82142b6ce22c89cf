import type { FetchedBatches, FetchPosition } from "../../platform/broker-api.js";
import { TidemarkError } from "../../platform/errors.js";
import type { PartitionData } from "../../proto/generated/tidemark/v1/PartitionData.js";
import type { StoredRecord } from "../../proto/generated/tidemark/v1/StoredRecord.js";
import { batchesIn } from "../../records/batch.js";
import { decodeBatch } from "../../records/decode.js";
import { limits } from "./limits.js";

export type Format = "plain" | "batches";

/** One partition's part of an answer, with the position that follows it. */
export interface Page extends PartitionData {
  topicId: string;
  nextOffset: number;
}

type DecodedRecord = ReturnType<typeof decodeBatch>[number];

/** The most that protobuf adds to a record and to a header, so that an answer is no larger than its limit says. */
const recordOverheadBytes = 36;
const headerOverheadBytes = 16;

/** Makes the pages of one answer. Plain records are limited here, because the broker knows only their stored size. */
export class PageMaker {
  readonly #format: Format;
  readonly #maxDecompressedBytes: number;
  #spareBytes: number;
  #recordCount = 0;

  constructor(options: { format: Format; maxBytes: number; maxDecompressedBytes: number }) {
    this.#format = options.format;
    this.#spareBytes = options.maxBytes;
    this.#maxDecompressedBytes = options.maxDecompressedBytes;
  }

  page(position: FetchPosition, fetched: FetchedBatches): Page {
    const { topicId, leaderEpoch, logStartOffset, highWaterMark, batches } = fetched;
    const { offset: nextOffset, lastEpoch } = position;
    const page: Page = { topicId, leaderEpoch, logStartOffset, highWaterMark, nextOffset, lastEpoch };
    if (this.#format === "plain") this.#addRecords(page, batches, position.maxBytes);
    else addBatches(page, batches);
    return page;
  }

  #addRecords(page: Page, buffers: readonly Buffer[], maxBytes: number): void {
    const records: StoredRecord[] = [];
    page.records = records;
    let roomBytes = Math.min(maxBytes, this.#spareBytes);
    for (const { header, bytes } of eachBatch(buffers)) {
      if (!this.#fits(1, roomBytes)) return;
      let decoded: DecodedRecord[];
      try {
        decoded = decodeBatch(bytes, { maxDecompressedBytes: this.#maxDecompressedBytes });
      } catch (error) {
        // The reader gets what came before, and the error when it asks for this batch.
        if (error instanceof TidemarkError && records.length > 0) return;
        throw error;
      }
      // Charging for the whole batch bounds the work of one answer as well as its size.
      for (const record of decoded) this.#spareBytes -= plainBytes(record);
      for (const record of decoded) {
        if (record.offset < page.nextOffset) continue;
        const size = plainBytes(record);
        if (!this.#fits(size, roomBytes)) return;
        roomBytes -= size;
        this.#recordCount++;
        records.push(recordToWire(record));
        page.nextOffset = record.offset + 1;
        page.lastEpoch = header.leaderEpoch;
      }
      // Compaction may have removed the batch's last records, or all of them.
      page.nextOffset = header.endOffset;
      page.lastEpoch = header.leaderEpoch;
    }
  }

  /** The answer's first record always fits, or a reader could never pass one that is over its limit. */
  #fits(bytes: number, roomBytes: number): boolean {
    return this.#recordCount === 0 || (bytes <= roomBytes && this.#recordCount < limits.plainRecordsPerAnswer);
  }
}

function addBatches(page: Page, buffers: readonly Buffer[]): void {
  page.batches = [...buffers];
  for (const { header } of eachBatch(buffers.slice(-1))) {
    page.nextOffset = header.endOffset;
    page.lastEpoch = header.leaderEpoch;
  }
}

function* eachBatch(buffers: readonly Buffer[]): ReturnType<typeof batchesIn> {
  for (const buffer of buffers) yield* batchesIn(buffer);
}

function plainBytes({ key, value, headers }: DecodedRecord): number {
  let bytes = recordOverheadBytes + (key?.length ?? 0) + (value?.length ?? 0);
  for (const header of headers) {
    bytes += headerOverheadBytes + Buffer.byteLength(header.key) + (header.value?.length ?? 0);
  }
  return bytes;
}

function recordToWire({ offset, timestampMs, key, value, headers }: DecodedRecord): StoredRecord {
  return {
    offset,
    timestampMs,
    key: key ?? undefined,
    value: value ?? undefined,
    headers: headers.map((header) => ({ key: header.key, value: header.value ?? undefined })),
  };
}
