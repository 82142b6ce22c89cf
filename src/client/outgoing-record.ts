import type { Clock } from "../platform/clock.js";
import { type Field, type RecordInput, recordSizeBound } from "../records/builder.js";
import { checkPartition, invalid, timestampOf } from "./arguments.js";
import type { Receipt } from "./receipts.js";
import type { ProducerRecord } from "./records.js";

/** A checked record on its way into a batch. */
export interface OutgoingRecord extends RecordInput {
  readonly partition: number | undefined;
  /** The most that it adds to a batch. */
  sizeBytes: number;
  readonly receipt: Receipt;
  /** Its index among the records that share the receipt. */
  readonly slot: number;
}

/** Roughly what a record's promise and receipt weigh, so that a limit in bytes bounds tiny records too. */
const bookkeepingBytes = 128;

/** What a record counts for in the producer's buffer. */
export function weightOf(record: OutgoingRecord): number {
  return record.sizeBytes + bookkeepingBytes;
}

export function outgoingRecord(record: ProducerRecord, receipt: Receipt, slot: number, clock: Clock): OutgoingRecord {
  if (typeof record !== "object" || record === null) throw invalid("A record", record, "an object with a value");
  const { key = null, value, headers, timestamp, partition } = record;
  if (partition !== undefined) checkPartition(partition);
  const outgoing: OutgoingRecord = {
    key: checked("A record's key", key),
    value: checked("A record's value", value),
    headers: headers === undefined ? undefined : headerList(headers),
    timestampMs: timestamp === undefined ? clock.wallMs() : timestampOf("A record's timestamp", timestamp),
    partition,
    sizeBytes: 0,
    receipt,
    slot,
  };
  outgoing.sizeBytes = recordSizeBound(outgoing);
  return outgoing;
}

/** For a record that cannot be encoded yet: the caller may reuse its buffers as soon as `send` returns. */
export function detached(record: OutgoingRecord): OutgoingRecord {
  const headers = record.headers?.map(({ key, value }) => ({ key, value: copyOf(value) }));
  return { ...record, key: copyOf(record.key), value: copyOf(record.value), headers };
}

function copyOf(field: Field): Field {
  return field instanceof Uint8Array ? Buffer.from(field) : field;
}

function checked(name: string, field: unknown): Field {
  if (typeof field === "string" || field === null || field instanceof Uint8Array) return field;
  throw invalid(name, field, "a string, a Buffer, a Uint8Array or null (JSON.stringify turns an object into a string)");
}

function headerList(headers: NonNullable<ProducerRecord["headers"]>): RecordInput["headers"] {
  if (typeof headers !== "object" || headers === null || headers instanceof Map) {
    throw invalid("A record's headers field", headers, "a plain object, or an array of { key, value }");
  }
  const list: readonly { key?: unknown; value?: unknown }[] = Array.isArray(headers)
    ? headers
    : Object.entries(headers).map(([key, value]) => ({ key, value }));
  return list.map((header) => {
    const key = header?.key;
    if (typeof key !== "string") throw invalid("A header's key", key, "a string");
    return { key, value: checked("A header's value", header.value) };
  });
}
