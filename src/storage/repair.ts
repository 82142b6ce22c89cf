import { batchesIn, checkBatchAt, readBatchHeader } from "../records/batch.js";
import { type Batch, filler, isFiller } from "../records/thinning.js";
import { readRun, scanChunkBytes } from "./batch-scan.js";
import type { LogParts } from "./log-parts.js";
import type { LogState } from "./log-state.js";
import { type Hole, isBefore, type Segment } from "./segment.js";
import { isOutOfRoom, SegmentDraft } from "./segment-draft.js";

/**
 * Lost batches are written back in place, unless compaction has made the other replica's larger or smaller. A hole
 * stays in the checkpoint until its new contents are flushed, so a crash leaves only damage that was there before.
 */
export async function repairLog(parts: LogParts, batches: Buffer, { sameHistory = false } = {}): Promise<boolean> {
  const { state, folder, writer, history } = parts;
  const offered = splitFillers(consecutiveBatches(batches), state);
  if (state.damage.length === 0 || offered.length === 0) return false;
  await writer.flush();
  state.epochs.learn(
    offered.map(({ header }) => header),
    { sameHistory },
  );
  let used = false;
  for (const segment of state.segments) {
    for (const hole of segment.holes) {
      const fitting = batchesThatFit(state, hole, offered);
      if (fitting.length === 0) continue;
      // They may hold values that this log had already replaced.
      state.compaction.refill(hole.start.offset);
      if (fitsInPlace(state, segment, hole, fitting)) {
        await fill(parts, segment, hole, fitting);
        used = true;
      } else if (await rewriteAround(parts, segment, fitting)) {
        used = true;
        break;
      }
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

function consecutiveBatches(buffer: Buffer): Batch[] {
  const batches: Batch[] = [];
  for (let position = 0; position < buffer.length; ) {
    const header = checkBatchAt(buffer, position);
    if (typeof header === "string") break;
    if (header.baseOffset !== (batches.at(-1)?.header.endOffset ?? header.baseOffset)) break;
    batches.push({ header, bytes: buffer.subarray(position, position + header.sizeBytes) });
    position += header.sizeBytes;
  }
  return batches;
}

/** Another replica's filler may run across this log's boundaries. Each piece of it is judged by itself. */
function splitFillers(batches: readonly Batch[], state: LogState): Batch[] {
  const { startOffset, epochs, segments } = state;
  const boundaries = [
    startOffset,
    ...epochs.entries.map((entry) => entry.startOffset),
    ...epochs.gaps.flatMap((gap) => [gap.startOffset, gap.endOffset]),
    ...segments.flatMap(({ holes }) => holes.flatMap(({ start, end }) => [start.offset, end.offset])),
  ];
  const sorted = [...new Set(boundaries)].sort((a, b) => a - b);
  return batches.flatMap((batch) => {
    const { baseOffset, endOffset, leaderEpoch } = batch.header;
    if (!isFiller(batch.header)) return [batch];
    const bases = [baseOffset, ...sorted.filter((offset) => offset > baseOffset && offset < endOffset)];
    return bases.map((base, n) => {
      const bytes = filler({ baseOffset: base, endOffset: bases[n + 1] ?? endOffset, leaderEpoch });
      return { header: readBatchHeader(bytes), bytes };
    });
  });
}

/** The offered batches that are provably those with which the hole's damage began. */
function batchesThatFit(state: LogState, hole: Hole, offered: readonly Batch[]): Batch[] {
  const startOffset = Math.max(hole.start.offset, state.startOffset);
  const first = offered.findIndex(({ header }) => header.baseOffset === startOffset);
  const fitting: Batch[] = [];
  for (const batch of first === -1 ? [] : offered.slice(first)) {
    const { baseOffset, endOffset, leaderEpoch } = batch.header;
    // One leader writes an offset once, so epoch and offset name a batch. The other replica may have diverged.
    if (!state.epochs.knows(baseOffset) || leaderEpoch !== state.epochs.at(baseOffset)) break;
    if (endOffset > hole.end.offset) break;
    fitting.push(batch);
  }
  return fitting;
}

function fitsInPlace(state: LogState, segment: Segment, { start, end }: Hole, batches: readonly Batch[]): boolean {
  // A hole at a segment's end may stand for lost files of unknown size.
  if (end.offset === segment.end.offset) return true;
  const spareBytes = batches.reduce((room, batch) => room - batch.bytes.length, end.position - start.position);
  if (batches.at(-1)?.header.endOffset !== end.offset) return spareBytes > 0;
  // Spare bytes in the midst of a log would look like damage to a rebuild.
  return spareBytes === 0 || (spareBytes > 0 && start.offset < state.startOffset);
}

/** Copies a segment with `batches` in the place of some damage. Resolves to false if the disk has no room for that. */
async function rewriteAround(parts: LogParts, segment: Segment, batches: readonly Batch[]): Promise<boolean> {
  const { state, segments } = parts;
  const patchOffset = (batches[0] as Batch).header.baseOffset;
  const draft = new SegmentDraft(parts, segment);
  try {
    for (let offset = draft.endOffset; offset < segment.end.offset; offset = draft.endOffset) {
      const endOffset = offset < patchOffset ? patchOffset : segment.end.offset;
      const damage = state.damageAt(offset);
      if (offset === patchOffset) for (const batch of batches) await draft.add(batch);
      else if (damage !== undefined) draft.addHole(Math.min(damage.endOffset, endOffset));
      else {
        const run = await segments.read(segment, { offset, endOffset, maxBytes: scanChunkBytes });
        for (const batch of run === undefined ? [] : batchesIn(run.bytes)) await draft.add(batch);
      }
    }
    await draft.finish();
    return await draft.swapIn();
  } catch (error) {
    if (!isOutOfRoom(error) || draft.mayBeAdopted) throw error;
    return false;
  } finally {
    await draft.release();
  }
}

async function fill(parts: LogParts, segment: Segment, hole: Hole, batches: readonly Batch[]): Promise<void> {
  const { state, folder } = parts;
  const { file } = segment;
  const bytes = Buffer.concat(batches.map((batch) => batch.bytes));
  const start = { offset: (batches[0] as Batch).header.baseOffset, position: hole.start.position };
  const end = { offset: (batches.at(-1) as Batch).header.endOffset, position: start.position + bytes.length };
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
