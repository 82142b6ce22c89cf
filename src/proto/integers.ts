import { TidemarkError } from "../platform/errors.js";

export const maxInt32 = 2 ** 31 - 1;

/**
 * Checks a field that may be absent. Protobuf would wrap or round a number that does not fit without a word, and the
 * request would then name another partition or offset.
 */
export function inRange<T extends number | undefined>(field: string, value: T, max: number): T {
  if (value === undefined || (Number.isInteger(value) && value >= 0 && value <= max)) return value;
  throw new TidemarkError("INVALID_REQUEST", `${field} is ${value}; it must be a whole number from 0 to ${max}.`);
}

export function int32<T extends number | undefined>(field: string, value: T): T {
  return inRange(field, value, maxInt32);
}

export function int64<T extends number | undefined>(field: string, value: T): T {
  return inRange(field, value, Number.MAX_SAFE_INTEGER);
}

/** For a wait or a size limit, where the nearest value that fits serves as well. */
export function clampToInt32(value: number): number {
  return Math.min(Math.max(Math.ceil(value), 0), maxInt32);
}
