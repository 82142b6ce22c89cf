import { messageOf } from "../platform/errors.js";
import { badLine } from "./input-error.js";
import type { Line } from "./line-reader.js";

const stringOrNumber = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** The key in a line of JSON: a string's text, or a number or boolean exactly as it is written. */
export function keyOf(line: Line, field: string): string {
  const text = line.bytes.toString().replace(/^\ufeff/, "");
  const record = parse(text, line.number);
  if (!isObject(record)) {
    throw badLine(line.number, "is not a JSON object; --key-field needs one object per line.");
  }
  const key = lookUp(record, field);
  if (typeof key === "string" || typeof key === "boolean") return String(key);
  if (typeof key === "number") {
    // JSON.parse rounds 64-bit ids, which would give different records the same key.
    const quoted = text.replace(stringOrNumber, (token) => (token.startsWith('"') ? token : `"${token}"`));
    return String(lookUp(JSON.parse(quoted), field));
  }
  if (key === undefined) {
    const fields = Object.keys(record).slice(0, 10).join(", ").slice(0, 200);
    throw badLine(line.number, `has no field "${field}" for --key-field. It has: ${fields || "no fields"}.`);
  }
  const kind = key === null ? "null" : Array.isArray(key) ? "an array" : "an object";
  throw badLine(line.number, `has ${kind} in "${field}"; --key-field needs a string, a number or a boolean.`);
}

/** A line that is a key. With a space that nobody sees, a tombstone would delete nothing and say nothing. */
export function bareKeyOf(line: Line): Buffer {
  if (!/^\s|\s$/.test(line.bytes.toString())) return line.bytes;
  throw badLine(line.number, "begins or ends with a space. Remove it, or add --raw if it is part of the key.");
}

function parse(text: string, line: number): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw badLine(line, `is not JSON (${messageOf(error)}); --key-field needs one whole object per line.`);
  }
}

/** "a.b" is the field of that name if there is one, and otherwise field b of field a. */
function lookUp(value: unknown, field: string): unknown {
  if (!isObject(value)) return undefined;
  if (Object.hasOwn(value, field)) return value[field];
  const dot = field.indexOf(".");
  const head = field.slice(0, dot);
  return dot !== -1 && Object.hasOwn(value, head) ? lookUp(value[head], field.slice(dot + 1)) : undefined;
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}
