/** Orders as JSON lines, each different, the same on every run. */
export function sampleLines(count: number): Buffer {
  const cities = ["Oslo", "São Paulo", "東京", "Zürich", "Nairobi"];
  const line = (id: number): string =>
    `${JSON.stringify({ id, city: cities[id % cities.length], cents: (id * 7919) % 100_000, note: "·".repeat(id % 97) })}\n`;
  return Buffer.from(Array.from({ length: count }, (_, id) => line(id)).join(""));
}

/** Splits at LF and keeps every other byte. */
export function splitLines(input: Buffer): Buffer[] {
  const lines: Buffer[] = [];
  for (let start = 0; start < input.length; ) {
    const lineFeed = input.indexOf("\n", start);
    const end = lineFeed === -1 ? input.length : lineFeed;
    lines.push(input.subarray(start, end));
    start = end + 1;
  }
  return lines;
}

/** What `tidemark consume` must print for this input: it ends every record with a newline, the last one too. */
export function asConsumed(input: Buffer): Buffer {
  return input.at(-1) === 0x0a ? input : Buffer.concat([input, Buffer.from("\n")]);
}
