/** The partition that Kafka's Java client picks for this key. */
export function partitionForKey(key: Uint8Array | string, partitionCount: number): number {
  if (partitionCount === 1) return 0;
  return (murmur2(typeof key === "string" ? Buffer.from(key) : key) & 0x7fffffff) % partitionCount;
}

const seed = 0x9747b28c;
const multiplier = 0x5bd1e995;

/** MurmurHash2 with Kafka's seed, as a signed 32-bit number. */
export function murmur2(bytes: Uint8Array): number {
  const tailStart = bytes.length & ~3;
  let hash = seed ^ bytes.length;
  for (let at = 0; at < tailStart; at += 4) {
    const word = Math.imul(wordAt(bytes, at), multiplier);
    hash = Math.imul(hash, multiplier) ^ Math.imul(word ^ (word >>> 24), multiplier);
  }
  if (tailStart < bytes.length) hash = Math.imul(hash ^ wordAt(bytes, tailStart), multiplier);
  hash = Math.imul(hash ^ (hash >>> 13), multiplier);
  return hash ^ (hash >>> 15);
}

/** Little-endian, with zeros past the end. */
function wordAt(bytes: Uint8Array, at: number): number {
  return (bytes[at] ?? 0) | ((bytes[at + 1] ?? 0) << 8) | ((bytes[at + 2] ?? 0) << 16) | ((bytes[at + 3] ?? 0) << 24);
}
