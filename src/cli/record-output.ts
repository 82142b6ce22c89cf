import { isUtf8 } from "node:buffer";
import type { ConsumerRecord } from "../client/records.js";
import { escapeText } from "./terminal.js";

export interface OutputStyle {
  readonly json: boolean;
  readonly terminal: boolean;
  /** Puts each key and a tab before its value. */
  readonly keys?: boolean | undefined;
  /** What stands for a null key or value. By default a terminal says so, and a pipe gets nothing. */
  readonly null?: string | undefined;
}

const newline = Buffer.from("\n");
const tab = Buffer.from("\t");

/** One line per record. A pipe gets each value's own bytes; a terminal gets nothing that it would act on. */
export function renderRecords(records: readonly ConsumerRecord[], style: OutputStyle): Buffer | string {
  const none = Buffer.from(style.null ?? (style.terminal ? "(null)" : ""));
  const fields = ({ key, value }: ConsumerRecord): Buffer[] =>
    style.keys ? [key ?? none, tab, value ?? none] : [value ?? none];
  if (!style.json && !style.terminal) return Buffer.concat(records.flatMap((record) => [...fields(record), newline]));
  const lines = records.map((record) => (style.json ? toJson(record) : fields(record).map(readable).join("")));
  return lines.map((line) => `${style.terminal ? escapeText(line) : line}\n`).join("");
}

function readable(value: Buffer): string {
  if (isUtf8(value)) return value.toString();
  return value.toString("latin1").replace(/[\x80-\xff]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16)}`);
}

function toJson({ topic, partition, offset, timestamp, key, value, headers }: ConsumerRecord): string {
  return JSON.stringify({
    topic,
    partition,
    offset,
    timestamp,
    ...bytesField("key", key),
    ...bytesField("value", value),
    headers: headers.map((header) => ({ key: header.key, ...bytesField("value", header.value) })),
  });
}

/** Bytes that are not text go under another name, so that no reader mistakes base64 for the value. */
function bytesField(name: string, bytes: Buffer | null): Record<string, string | null> {
  if (bytes === null) return { [name]: null };
  return isUtf8(bytes) ? { [name]: bytes.toString() } : { [`${name}Base64`]: bytes.toString("base64") };
}
