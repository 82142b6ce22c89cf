import { TidemarkError } from "../platform/errors.js";
import { checkBatchAt } from "./batch.js";
import { RecordReader } from "./record-reader.js";

export interface DecodedHeader {
  readonly key: string;
  readonly value: Buffer | null;
}

export interface DecodedRecord {
  readonly offset: number;
  readonly timestampMs: number;
  readonly key: Buffer | null;
  readonly value: Buffer | null;
  readonly headers: DecodedHeader[];
}

/** Far above the broker's default, so that a consumer reads what a broker with a raised limit accepted. */
const defaultMaxDecompressedBytes = 256 * 1024 * 1024;

/**
 * The records of the batch at the start of `batch`, whose CRC is checked. Keys and values are views of the batch or of
 * its decompressed form. Throws CORRUPT_BATCH, INVALID_BATCH or BATCH_TOO_LARGE.
 */
export function decodeBatch(batch: Buffer, limits: { maxDecompressedBytes?: number } = {}): DecodedRecord[] {
  const header = checkBatchAt(batch, 0);
  if (typeof header === "string") throw new TidemarkError("CORRUPT_BATCH", `The record batch is damaged: ${header}.`);
  const reader = new RecordReader(batch, header, limits.maxDecompressedBytes ?? defaultMaxDecompressedBytes);
  const records: DecodedRecord[] = [];
  for (let index = 0; index < header.recordCount; index++) {
    reader.begin();
    const key = reader.field();
    const value = reader.field();
    const headers: DecodedHeader[] = [];
    for (let left = reader.headerCount(); left > 0; left--) {
      headers.push({ key: reader.headerKey(), value: reader.field() });
    }
    reader.end();
    records.push({
      offset: header.baseOffset + reader.offsetDelta,
      timestampMs: reader.timestampMs,
      key,
      value,
      headers,
    });
  }
  reader.finish();
  return records;
}
