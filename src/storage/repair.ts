import { type BatchHeader, checkBatchAt } from "../records/batch.js";
import { readRun, scanChunkBytes } from "./batch-scan.js";
import type { LogParts } from "./log-parts.js";
import type { LogState } from "./log-state.js";
import { type Hole, isBefore, type Segment } from "./segment.js";

interface Offered {
  readonly header: BatchHeader;
  readonly bytes: Buffer;
}

/**
 * Replicas hold the same bytes, so lost batches are written back in place. A hole stays in the checkpoint until its
 * new contents are flushed, so a crash at any point leaves only damage that was there before.
 */
export async function repairLog(parts: LogParts, batches: Buffer, { sameHistory = false } = {}): Promise<boolean> {
  const { state, folder, writer, history } = parts;
  const offered = consecutiveBatches(batches);
  if (state.damage.length === 0 || offered.length === 0) return false;
  await writer.flush();
  state.epochs.learn(
    offered.map(({ header }) => header),
    { sameHistory },
  );
  let used = false;
  for (const segment of state.segments) {
    for (const hole of segment.holes) {
      const fitting = batchesThatFit(state, segment, hole, offered);
      if (fitting.length === 0) continue;
      await fill(parts, segment, hole, fitting);
      used = true;
    }
  }
  if (!used) return false;
  await folder.saveCheckpoint(state);
  if (state.damage.length === 0) await history.refresh();
  return true;
}

/** Mends the holes whose own bytes are good after all: a read error has passed, or a file was restored from a backup. */
export async function recheckHoles(parts: LogParts): Promise<void> {
  const { state } = parts;
  const epochFits = (): boolean => true;
  for (const segment of state.segments) {
    for (let hole = segment.holes[0]; hole !== undefined; ) {
      const { start, end } = hole;
      const position = end.offset === segment.end.offset ? ((await segment.file.size()) ?? 0) : end.position;
      const limit = { offset: end.offset, position };
      const run = await readRun({ file: segment.file, from: start, limit, epochFits }, scanChunkBytes);
      // Only the table can vouch for these bytes' epochs, and they must not teach it.
      const eligible = run !== undefined && start.offset >= state.startOffset && state.epochs.knows(start.offset);
      const mended = eligible && (await repairLog(parts, run.bytes));
      hole = segment.holeFrom(mended ? start : end);
    }
  }
}

function consecutiveBatches(buffer: Buffer): Offered[] {
  const batches: Offered[] = [];
  for (let position = 0; position < buffer.length; ) {
    const header = checkBatchAt(buffer, position);
    if (typeof header === "string") break;
    if (header.baseOffset !== (batches.at(-1)?.header.endOffset ?? header.baseOffset)) break;
    batches.push({ header, bytes: buffer.subarray(position, position + header.sizeBytes) });
    position += header.sizeBytes;
  }
  return batches;
}

/** The offered batches that are provably those with which the hole's damage began. */
function batchesThatFit(state: LogState, segment: Segment, hole: Hole, offered: readonly Offered[]): Offered[] {
  const startOffset = Math.max(hole.start.offset, state.startOffset);
  const first = offered.findIndex(({ header }) => header.baseOffset === startOffset);
  const fitting: Offered[] = [];
  // A hole at a segment's end may stand for lost files of unknown size.
  let room = hole.end.offset === segment.end.offset ? Infinity : hole.end.position - hole.start.position;
  for (const batch of first === -1 ? [] : offered.slice(first)) {
    const { baseOffset, endOffset, leaderEpoch, sizeBytes } = batch.header;
    // One leader writes an offset once, so epoch and offset name a batch. The other replica may have diverged.
    if (!state.epochs.knows(baseOffset) || leaderEpoch !== state.epochs.at(baseOffset)) break;
    room -= sizeBytes;
    if (endOffset > hole.end.offset || room < 0) break;
    fitting.push(batch);
  }
  return fitting;
}

async function fill(parts: LogParts, segment: Segment, hole: Hole, batches: readonly Offered[]): Promise<void> {
  const { state, folder } = parts;
  const { file } = segment;
  const bytes = Buffer.concat(batches.map((batch) => batch.bytes));
  const start = { offset: (batches[0] as Offered).header.baseOffset, position: hole.start.position };
  const end = { offset: (batches.at(-1) as Offered).header.endOffset, position: start.position + bytes.length };
  const reachesSegmentEnd = end.offset === segment.end.offset;

  await folder.remove("index", segment.baseOffset);
  await file.create();
  await file.write([bytes], start.position);
  if (reachesSegmentEnd) await file.truncate(end.position);
  await file.sync();
  await folder.sync();

  // A read may have widened the hole meanwhile.
  const widened = segment.holeFrom(hole.start) as Hole;
  const rest = { offset: widened.end.offset, position: Math.max(widened.end.position, end.position) };
  const remains = [{ start: widened.start, end: start }, ...(reachesSegmentEnd ? [] : [{ start: end, end: rest }])];
  segment.holes = segment.holes.flatMap((it) =>
    it === widened ? remains.filter((part) => isBefore(part.start, part.end)) : [it],
  );
  if (widened.end.offset === segment.end.offset) segment.settleAt(reachesSegmentEnd ? end : rest);
  for (const { header } of batches) segment.maxTimestampMs = Math.max(segment.maxTimestampMs, header.maxTimestampMs);
  folder.dropIndex(segment);
  state.surveyDamage();
}
