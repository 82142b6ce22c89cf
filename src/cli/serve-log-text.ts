import { escapeText } from "./terminal.js";

/** One of the logger's lines of JSON, for a person at a terminal. */
export function logLineAsText(json: string): string {
  const { time, level, msg, ...fields } = JSON.parse(json) as Record<string, unknown>;
  const clock = new Date(String(time)).toTimeString().slice(0, 8);
  const pairs = Object.entries(fields).map(([name, value]) => ` ${name}=${show(value)}`);
  return `${escapeText(`${clock} ${String(level).toUpperCase().padEnd(5)} ${msg}${pairs.join("")}`)}\n`;
}

function show(value: unknown): string {
  return typeof value === "string" && /^[^\s"=]+$/.test(value) ? value : JSON.stringify(value);
}
