import { TidemarkError } from "../platform/errors.js";

// Checks on what callers pass, who may be writing JavaScript and have had no compiler's help.

/** Timers overflow beyond this, and so do the wire's 32-bit fields. */
export const maxInt32: number = 2 ** 31 - 1;

export function shown(value: unknown): string {
  if (typeof value === "string") return JSON.stringify(value.slice(0, 300));
  if (value instanceof Date) return Number.isNaN(value.getTime()) ? "an invalid date" : value.toISOString();
  if (Array.isArray(value)) return value.length === 0 ? "an empty array" : "an array";
  if (typeof value === "function") return "a function";
  return typeof value === "object" && value !== null ? "an object" : String(value);
}

export function invalid(name: string, value: unknown, expected: string): TidemarkError {
  return new TidemarkError("INVALID_REQUEST", `${name} is ${shown(value)}; it must be ${expected}.`);
}

export function invalidOption(name: string, value: unknown, expected: string): TidemarkError {
  return new TidemarkError("INVALID_SETTING", `The option ${name} is ${shown(value)}; it must be ${expected}.`);
}

/** A mistyped option would otherwise be ignored in silence. */
export function checkOptionNames<T extends object>(options: T, names: readonly (keyof T & string)[]): void {
  if (typeof options !== "object" || options === null) throw invalid("The options argument", options, "an object");
  const unknown = Object.keys(options).find((name) => !names.some((known) => known === name));
  if (unknown === undefined) return;
  throw new TidemarkError("INVALID_SETTING", `There is no option ${shown(unknown)}; use ${names.join(", ")}.`);
}

export function wholeOption<T>(name: string, value: number | undefined, fallback: T, least = 1): number | T {
  if (value === undefined) return fallback;
  if (Number.isInteger(value) && value >= least && value <= maxInt32) return value;
  throw invalidOption(name, value, `a whole number from ${least} to ${maxInt32}`);
}

export function oneOfOption<T>(name: string, value: T | undefined, fallback: T, choices: readonly T[]): T {
  if (value === undefined) return fallback;
  if (choices.includes(value)) return value;
  throw invalidOption(name, value, `one of ${choices.map(shown).join(", ")}`);
}

export function flagOption(name: string, value: boolean | undefined, fallback = false): boolean {
  return oneOfOption(name, value, fallback, [true, false]);
}

export function isCount(value: unknown): value is number {
  return typeof value === "number" && Number.isSafeInteger(value) && value >= 0;
}

export function checkPartition(partition: number): void {
  if (!isCount(partition) || partition > maxInt32) throw invalid("The partition", partition, "a whole number from 0");
}

export function checkTopicName(name: string): void {
  if (typeof name === "string" && name !== "") return;
  throw new TidemarkError("INVALID_TOPIC_NAME", `The topic name is ${shown(name)}; it must be a non-empty string.`);
}

export function timestampOf(name: string, time: Date | number): number {
  const timestampMs = time instanceof Date ? time.getTime() : time;
  if (!isCount(timestampMs)) throw invalid(name, time, "a date or a whole number of milliseconds, from 1970 on");
  return timestampMs;
}
