import { batchesIn } from "../records/batch.js";
import type { Batch } from "../records/thinning.js";
import type { OffsetRange } from "./log.js";
import type { LogParts } from "./log-parts.js";

const readBytes = 256 * 1024;
/** About a millisecond's work. A batch is never split, so a larger one takes longer. */
const recordsPerTurn = 2000;

/** The batches that overlap a range, for background work: the event loop gets a turn between small shares of them. */
export async function* pacedBatches({ reader, context }: LogParts, range: OffsetRange): AsyncIterable<Batch> {
  const pause = (): Promise<void> => new Promise((resolve) => context.clock.soon(resolve));
  for (let offset = range.startOffset; offset < range.endOffset; ) {
    const read = await reader.read({ offset, endOffset: Infinity, maxBytes: readBytes });
    if (read.bytes === 0) return;
    // A read from memory has not given way, and a compressed batch may hold any amount.
    let work = Infinity;
    for (const buffer of read.batches) {
      for (const batch of batchesIn(buffer)) {
        if (batch.header.baseOffset >= range.endOffset) return;
        if (work >= recordsPerTurn) {
          await pause();
          work = 0;
        }
        work += batch.header.recordCount + (batch.header.compression === "none" ? 1 : recordsPerTurn / 4);
        yield batch;
      }
    }
    offset = read.nextOffset;
  }
}
