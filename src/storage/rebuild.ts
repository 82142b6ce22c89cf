import type { BatchHeader } from "../records/batch.js";
import { findResumption, readRun, scanChunkBytes } from "./batch-scan.js";
import { type EpochStart, EpochTable } from "./epoch-table.js";
import { offsetsOf } from "./file-names.js";
import type { LogFolder } from "./log-folder.js";
import { LogState } from "./log-state.js";
import { decodeSnapshot } from "./producer-history.js";
import type { Hole, Segment } from "./segment.js";

/**
 * Reads a whole log whose checkpoint is lost. With no flush point to go by, bad bytes are damage if a good batch
 * follows them anywhere, and a torn tail if none does.
 */
export async function rebuildState(folder: LogFolder, names: readonly string[]): Promise<LogState> {
  for (const base of offsetsOf("index", names)) await folder.remove("index", base);
  await folder.sync();

  const startOffset = Math.max(0, ...offsetsOf("start", names), ...offsetsOf("expired", names));
  const bases = offsetsOf("log", names).filter((_, index, all) => (all[index + 1] ?? Infinity) > startOffset);
  if ((bases[0] ?? startOffset) > startOffset) bases.unshift(startOffset);

  const state = new LogState();
  const epochs = new EpochFinder();
  for (const [index, base] of bases.entries()) {
    const segment = folder.openSegment(base);
    await scanSegment(segment, bases[index + 1] ?? Infinity, epochs);
    state.segments.push(segment);
  }
  await cutTornTail(folder, state);

  state.flushedOffset = state.endOffset;
  state.surveyDamage();
  const table = new EpochTable(epochs.entries);
  const hidesAnEpoch = state.damage.filter((range) => table.at(range.startOffset - 1) !== table.at(range.endOffset));
  state.epochs = new EpochTable(epochs.entries, hidesAnEpoch);
  state.epochs.truncate(state.endOffset);
  const snapshot = decodeSnapshot(await folder.read("start", startOffset));
  if (snapshot !== undefined && state.endOffset < startOffset) state.epochs = new EpochTable();
  await folder.closeSegments(state.advanceStart(startOffset, snapshot?.epoch));
  return state;
}

async function scanSegment(segment: Segment, nextBase: number, epochs: EpochFinder): Promise<void> {
  const { file } = segment;
  const limit = { offset: nextBase, position: (await file.size()) ?? 0 };
  const epochFits = (header: BatchHeader): boolean => header.leaderEpoch >= 0;
  while (segment.end.offset < limit.offset && segment.end.position < limit.position) {
    const stretch = { file, from: segment.end, limit, epochFits };
    const run = await readRun(stretch, scanChunkBytes);
    if (run === undefined) {
      const resumption = await findResumption(stretch);
      if (resumption === undefined) break;
      segment.addHole({ start: segment.end, end: resumption });
      segment.end = resumption;
      continue;
    }
    // Any of it may be left over from a failed fsync, which only writing it again makes good.
    await file.write([run.bytes], run.start.position);
    for (const header of run.headers) {
      const start = segment.end;
      segment.extend(header);
      epochs.see(header.leaderEpoch, segment, { start, end: segment.end });
    }
  }
  if (nextBase !== Infinity && segment.end.offset < nextBase) {
    segment.addHole({ start: segment.end, end: limit });
    segment.end = limit;
  }
  await file.sync();
  segment.settleAt(segment.end);
}

async function cutTornTail(folder: LogFolder, state: LogState): Promise<void> {
  for (let segment = state.active; segment !== undefined; segment = state.active) {
    if (segment.endsInHole) segment.settleAt((segment.holes.at(-1) as Hole).start);
    if (segment.end.offset > segment.baseOffset) {
      await segment.file.truncate(segment.end.position);
      return await segment.file.sync();
    }
    await folder.closeSegments(state.segments.splice(-1));
  }
}

/** Collects epochs from batches. No checksum covers them, so a fall is the only sign that one is damaged. */
class EpochFinder {
  readonly entries: EpochStart[] = [];
  #previous: { segment: Segment; place: Hole } | undefined;

  see(epoch: number, segment: Segment, place: Hole): void {
    const last = this.entries.at(-1);
    if (last !== undefined && epoch < last.epoch) {
      const earlier = this.entries.at(-2)?.epoch ?? -1;
      const previous = this.#previous;
      // A lone batch that stands above both its neighbours is suspect; so is this one, unless those two agree.
      if (previous?.place.start.offset === last.startOffset && earlier <= epoch) {
        previous.segment.addHole(previous.place);
        this.entries.pop();
      }
      if (epoch !== this.entries.at(-1)?.epoch) {
        segment.addHole(place);
        return;
      }
    } else if (epoch !== last?.epoch) {
      this.entries.push({ epoch, startOffset: place.start.offset });
    }
    this.#previous = { segment, place };
  }
}
