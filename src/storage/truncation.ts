import { EpochTable } from "./epoch-table.js";
import type { LogParts } from "./log-parts.js";
import type { Snapshot } from "./producer-history.js";
import type { Boundary, Segment } from "./segment.js";

/**
 * Cuts in memory, then in the checkpoint, then in the files. A crash before the checkpoint leaves the old log whole;
 * after it, recovery finishes the cut, so it neither looks like damage nor lets the cut batches return.
 */
export async function truncateLog(parts: LogParts, offset: number): Promise<void> {
  const { state, folder, writer, history, context } = parts;
  await writer.flush();
  const cut = await locateCut(parts, offset);
  const { segment } = cut;
  if (segment !== undefined) await folder.remove("index", segment.baseOffset);

  const kept = cut.offset > state.startOffset ? state.segments.filter((it) => it.baseOffset < cut.offset) : [];
  const closed = folder.closeSegments(state.segments.slice(kept.length));
  state.segments = kept;
  if (segment !== undefined) {
    segment.version++;
    segment.settleAt({ offset: cut.offset, position: cut.position });
    segment.index?.truncate(cut.offset);
  }
  if (state.active !== undefined) context.indexes.forget(state.active);
  state.epochs.truncate(cut.offset);
  state.compaction.truncate(cut.offset);
  state.highWaterMark = Math.min(state.highWaterMark, cut.offset);
  history.truncate(cut.offset);
  await commitCut(parts, closed);

  if (segment !== undefined) await shortenSegment(parts, segment);
  await history.refresh();
  writer.resume();
}

export async function resetLog(parts: LogParts, snapshot: Snapshot): Promise<void> {
  const { state, folder, writer, history } = parts;
  await writer.flush();
  await history.saveStart(snapshot);

  const closed = folder.closeSegments(state.segments);
  state.segments = [];
  state.startOffset = state.highWaterMark = snapshot.offset;
  state.epochs = new EpochTable();
  state.epochs.advanceStart(snapshot.offset, snapshot.epoch);
  state.compaction.truncate(snapshot.offset);
  history.reset(snapshot);
  await commitCut(parts, closed);
  writer.resume();
}

async function commitCut({ state, folder, tail, history }: LogParts, closed: Promise<void>): Promise<void> {
  tail.clear();
  state.flushedOffset = state.endOffset;
  state.tailIsVoid = true;
  state.surveyDamage();
  await closed;
  await folder.saveCheckpoint(state);
  await folder.sweep(state, history.savedOffsets);
}

/** Where the log will end, and the segment that must be shortened for it, if any. */
async function locateCut({ state, segments }: LogParts, wanted: number): Promise<Boundary & { segment?: Segment }> {
  for (let offset = wanted; ; ) {
    // No position is known inside damage, and a log that ended in an epoch gap could not name its last epoch.
    const blind =
      state.damage.find((range) => range.startOffset < offset && offset < range.endOffset) ??
      state.epochs.gaps.find((gap) => gap.startOffset < offset && offset <= gap.endOffset);
    if (blind !== undefined) {
      offset = blind.startOffset;
      continue;
    }
    if (offset <= state.startOffset) return { offset: state.startOffset, position: 0 };
    const segment = state.segmentAt(offset);
    if (offset === segment.baseOffset) return { offset, position: 0 };
    const hole = segment.holes.find((it) => it.start.offset === offset);
    if (hole !== undefined) return { ...hole.start, segment };
    const run = await segments.read(segment, { offset, endOffset: offset + 1, maxBytes: 0 });
    if (run?.start.offset === offset) return { ...run.start, segment };
    offset = run?.start.offset ?? offset;
  }
}

async function shortenSegment({ segments }: LogParts, segment: Segment): Promise<void> {
  const { file, end } = segment;
  if (((await file.size()) ?? 0) > end.position) {
    await file.truncate(end.position);
    await file.sync();
  }
  // Walking to the new end lets appends extend the index again, and shows the latest time that is left.
  await segments.read(segment, { offset: end.offset - 1, endOffset: end.offset, maxBytes: 0 });
  if (segment.holes.length === 0 && segment.index?.covered.offset === end.offset) {
    segment.maxTimestampMs = segment.index.maxTimestampMs;
  }
}
