import { crc32c } from "../records/checksum.js";
import { recordsOf, type StoredRecord } from "../records/thinning.js";
import { hashKey, KeyMap } from "./key-map.js";
import type { OffsetRange } from "./log.js";
import type { LogParts } from "./log-parts.js";
import { pacedBatches } from "./paced-batches.js";

/** The keys whose hashes leave `remainder` when divided by `divisor`. */
interface Share {
  readonly divisor: number;
  readonly remainder: number;
}

/**
 * A checksum of what compaction can never remove from a range: each key's last record unless that is a tombstone, and
 * the records without a key. It is a sum, so each replica may split the keys into whatever shares fit its memory.
 */
export async function digestKeys(parts: LogParts, range: OffsetRange): Promise<number> {
  const { memoryBytes, seed } = parts.context.compaction;
  const checksums = new KeyMap({ memoryBytes, maxKeys: range.endOffset - range.startOffset, seed });
  const shares: Share[] = [{ divisor: 1, remainder: 0 }];
  let digest = 0;
  for (let share = shares.pop(); share !== undefined; share = shares.pop()) {
    checksums.clear();
    const sum = await digestShare(parts, range, share, checksums);
    const { divisor, remainder } = share;
    if (sum !== undefined) digest = (digest + sum) >>> 0;
    else shares.push({ divisor: 2 * divisor, remainder }, { divisor: 2 * divisor, remainder: remainder + divisor });
  }
  return digest;
}

/** Undefined if the share's keys do not fit. */
async function digestShare(
  parts: LogParts,
  range: OffsetRange,
  { divisor, remainder }: Share,
  checksums: KeyMap,
): Promise<number | undefined> {
  // Each halving has a seed of its own, so that even keys with one hash come apart in the end.
  const isInShare = (key: Buffer): boolean => {
    for (let bit = 1; bit < divisor; bit *= 2) {
      if (hashKey(key, parts.context.compaction.seed + bit) % 2 !== Math.floor(remainder / bit) % 2) return false;
    }
    return true;
  };
  let sum = 0;
  for await (const batch of pacedBatches(parts, range)) {
    for (const record of recordsOf(batch)) {
      const { key, offset, isTombstone } = record;
      if (offset < range.startOffset || offset >= range.endOffset) continue;
      if (key === null ? remainder !== 0 : !isInShare(key)) continue;
      const checksum = isTombstone ? 0 : checksumOf(record, batch.header.leaderEpoch);
      if (key === null) sum = (sum + checksum) >>> 0;
      else if (!checksums.set(key, checksum)) return undefined;
    }
  }
  for (const checksum of checksums.values()) sum = (sum + checksum) >>> 0;
  return sum;
}

function checksumOf({ offset, timestampMs, bytes }: StoredRecord, leaderEpoch: number): number {
  return crc32c(bytes, crc32c(Buffer.from(`${offset} ${leaderEpoch} ${timestampMs}`)));
}
