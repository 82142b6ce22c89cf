type Units = readonly (readonly [size: number, ...names: string[]])[];

const durationUnits: Units = [
  [86_400_000, "d", "day", "days"],
  [3_600_000, "h", "hr", "hrs", "hour", "hours"],
  [60_000, "m", "min", "mins", "minute", "minutes"],
  [1000, "s", "sec", "secs", "second", "seconds"],
  [1, "ms", "millisecond", "milliseconds", ""],
];

/** A lone "k" or "M" is left out: tools disagree on whether it counts in 1000s or 1024s. */
const binaryUnits: Units = [
  [2 ** 40, "TiB", "Ti"],
  [2 ** 30, "GiB", "Gi"],
  [2 ** 20, "MiB", "Mi"],
  [2 ** 10, "KiB", "Ki"],
  [1, "B", "byte", "bytes", ""],
];

const byteUnits: Units = [...binaryUnits, [1e12, "TB"], [1e9, "GB"], [1e6, "MB"], [1e3, "kB"]];

/** Digits with single underscores between them, an optional fraction, and a unit. `\s` takes in no-break spaces. */
const quantity = /^(\d+(?:_\d+)*)(?:\.(\d+))?\s*([a-z]*)$/i;
const maxQuantityLength = 64;

/** "500ms", "2s", "1.5h", "7d"; a bare number is milliseconds. Undefined if malformed or ambiguous. */
export function parseDurationMs(text: string): number | undefined {
  // A capital M may mean months.
  return /[\d\s]M$/.test(text.trim()) ? undefined : parseQuantity(text, durationUnits);
}

/** "10 MiB", "10MB" (ten million), "1_000"; a bare number is bytes. Undefined if malformed or ambiguous. */
export function parseBytes(text: string): number | undefined {
  // A capital prefix with a small b may mean bits.
  return /[KMGT]i?b$/.test(text.trim()) ? undefined : parseQuantity(text, byteUnits);
}

/** To the millisecond, in a form that `parseDurationMs` reads back: "250ms", "1.5s", "90s", "7d". */
export function formatDuration(durationMs: number): string {
  const rounded = Math.round(durationMs);
  if (rounded < 1000) return `${rounded}ms`;
  const [size, name] = durationUnits.find(([size]) => size > 1000 && rounded % size === 0) ?? [1000, "s"];
  return `${rounded / size}${name}`;
}

/** For people, to two decimals: "512 B", "1.5 KiB", "64 MiB". */
export function formatBytes(bytes: number): string {
  const [size, name] = binaryUnits.find(([size]) => bytes >= size) ?? [1, "B"];
  return `${Number((bytes / size).toFixed(size === 1 ? 0 : 2))} ${name}`;
}

function parseQuantity(text: string, units: Units): number | undefined {
  const trimmed = text.trim();
  const match = trimmed.length <= maxQuantityLength ? quantity.exec(trimmed) : null;
  if (match === null) return undefined;
  const [, whole = "", fraction = "", unit = ""] = match;
  const size = units.find(([, ...names]) => names.some((name) => name.toLowerCase() === unit.toLowerCase()))?.[0];
  // There are no half bytes, and much of the world writes a thousand as "1.000".
  if (size === undefined || (size === 1 && fraction !== "")) return undefined;

  // In integers, because 1.001 * 1000 is not 1001 in floating point.
  const scaled = BigInt(whole.replaceAll("_", "") + fraction) * BigInt(size);
  const value = Number(scaled / 10n ** BigInt(fraction.length));
  // Zero often means "off", so a small amount must not round to it.
  return Number.isSafeInteger(value) && (value > 0 || scaled === 0n) ? value : undefined;
}
