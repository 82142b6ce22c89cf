import { assert, rethrowBug } from "../platform/assert.js";
import { hasCode, TidemarkError } from "../platform/errors.js";
import { type BatchHeader, batchHeaderBytes, readBatchHeader } from "../records/batch.js";
import { type Batch, filler, isFiller, maxFillerOffsets } from "../records/thinning.js";
import { scanChunkBytes } from "./batch-scan.js";
import { isOutOfSpace } from "./io-errors.js";
import type { LogParts } from "./log-parts.js";
import type { Segment } from "./segment.js";
import { SegmentIndex } from "./segment-index.js";

/** One large fsync would hold up those of the appends on the same disk. */
const syncEveryBytes = 8 * 1024 * 1024;

type Gap = Pick<BatchHeader, "baseOffset" | "endOffset" | "leaderEpoch">;

/** Whether a draft failed only for want of disk space. */
export function isOutOfRoom(error: unknown): boolean {
  return isOutOfSpace(error) || hasCode(error, "DISK_FULL");
}

export function canJoin(gap: Gap, next: Gap): boolean {
  return gap.leaderEpoch === next.leaderEpoch && next.endOffset - gap.baseOffset <= maxFillerOffsets;
}

/** A new file that is to take the place of some adjoining segments. Until `swapIn`, it is no part of the log. */
export class SegmentDraft {
  readonly #parts: LogParts;
  readonly #serial: number;
  readonly #segment: Segment;
  readonly #sources: Segment[];
  /** Fillers that are being joined into one. */
  #gap: Gap | undefined;
  #queue: Buffer[] = [];
  #writtenBytes = 0;
  #syncedBytes = 0;
  /** A checkpoint on the disk may name the file, so only a recovery may remove it. */
  #named = false;

  /** It goes on from the log's start, if that lies within `first`. */
  constructor(parts: LogParts, first: Segment) {
    const { folder, state } = parts;
    this.#parts = parts;
    this.#sources = [first];
    ({ serial: this.#serial, segment: this.#segment } = folder.openDraft(first));
    this.#segment.index = new SegmentIndex(first.baseOffset);
    // An append to the swap file, before it is renamed, would be lost to a rebuild.
    this.#segment.sealed = true;
    // Records below the start are left out, lest a log that forgets its start should bring them back.
    const leaderEpoch = state.epochs.at(state.startOffset - 1);
    for (let baseOffset = first.baseOffset; baseOffset < state.startOffset; baseOffset = this.endOffset) {
      const endOffset = Math.min(state.startOffset, baseOffset + maxFillerOffsets);
      this.#put(filler({ baseOffset, endOffset, leaderEpoch }));
    }
  }

  get endOffset(): number {
    return this.#gap?.endOffset ?? this.#segment.end.offset;
  }

  get sizeBytes(): number {
    return this.#segment.end.position;
  }

  get mayBeAdopted(): boolean {
    return this.#named;
  }

  get sources(): readonly Segment[] {
    return this.#sources;
  }

  /** What follows comes from the next segment. */
  extendOver(segment: Segment): void {
    // No filler spans the two. If a crash leaves both files and the checkpoint is lost, a rebuild switches over here.
    this.#closeGap();
    this.#sources.push(segment);
  }

  async add({ header, bytes }: Batch): Promise<void> {
    if (!isFiller(header)) {
      this.#closeGap();
      this.#put(bytes);
    } else if (this.#gap !== undefined && canJoin(this.#gap, header)) {
      this.#gap = { ...this.#gap, endOffset: header.endOffset };
    } else {
      this.#closeGap();
      this.#gap = { ...header, baseOffset: this.endOffset };
    }
    if (this.sizeBytes - this.#writtenBytes >= scanChunkBytes) await this.#write();
  }

  /** Carries over damage that reaches to `offset`, as a few bytes that are no batch. */
  addHole(offset: number): void {
    this.#closeGap();
    const segment = this.#segment;
    const end = { offset, position: segment.end.position + batchHeaderBytes };
    this.#queue.push(Buffer.alloc(batchHeaderBytes));
    segment.addHole({ start: segment.end, end });
    segment.index?.skipTo(end);
    segment.end = end;
  }

  /** Makes the file durable, under its own name. */
  async finish(): Promise<void> {
    assert(this.endOffset === this.#sources.at(-1)?.end.offset, "a draft does not end where its segments do");
    this.#closeGap();
    await this.#write();
    await this.#segment.file.sync();
    await this.#parts.folder.sync();
    this.#segment.settleAt(this.#segment.end);
  }

  /**
   * Saves a checkpoint that describes the new file, and then renames it. A crash before the checkpoint leaves the old
   * segments whole; after it, recovery does the renaming. Resolves to false, with nothing changed, if the disk is full.
   * It is one of the log's changes, and the caller must sweep away the other old files.
   */
  async swapIn(): Promise<boolean> {
    const { state, folder, tail, context } = this.#parts;
    const segment = this.#segment;
    await folder.remove("index", segment.baseOffset);
    await folder.sync();

    const swap = { serial: this.#serial, baseOffset: segment.baseOffset };
    let closed: Promise<void> | undefined;
    this.#named = true;
    this.#named = await folder.saveCheckpointAhead(
      () => ({ ...state.toCheckpoint(this.#replaceIn(state.segments)), swap }),
      () => {
        state.segments = this.#replaceIn(state.segments);
        state.swap = swap;
        state.surveyDamage();
        tail.evictBelow(segment.end.offset);
        if (segment !== state.active) context.indexes.touch(segment);
        closed = folder.closeSegments(this.#sources);
      },
    );
    if (!this.#named) return false;
    await closed;
    await folder.promoteDraft(this.#serial, segment);
    return true;
  }

  /** Removes the file, unless it was swapped in. One that cannot be removed is left for the next sweep. */
  async release(): Promise<void> {
    const { folder, context } = this.#parts;
    if (!this.#named) await folder.discardDraft(this.#serial, this.#segment).catch(rethrowBug);
    await context.space.poll();
  }

  #replaceIn(segments: readonly Segment[]): Segment[] {
    const index = segments.indexOf(this.#sources[0] as Segment);
    assert(
      this.#sources.every((source, n) => segments[index + n] === source),
      "a draft's segments have left the log",
    );
    return [...segments.slice(0, index), this.#segment, ...segments.slice(index + this.#sources.length)];
  }

  #closeGap(): void {
    const gap = this.#gap;
    this.#gap = undefined;
    if (gap !== undefined) this.#put(filler(gap));
  }

  #put(bytes: Buffer): void {
    const header = readBatchHeader(bytes);
    assert(header.baseOffset === this.#segment.end.offset, "a batch does not begin at its draft's end");
    this.#segment.extend(header);
    // A copy, because a few bytes of each read would keep all of them in memory.
    this.#queue.push(Buffer.from(bytes));
  }

  async #write(): Promise<void> {
    const { context, folder } = this.#parts;
    const { file } = this.#segment;
    const bytes = Buffer.concat(this.#queue.splice(0));
    if (bytes.length === 0) return;
    if (!context.space.canLend(bytes.length)) {
      throw new TidemarkError("DISK_FULL", `There is no room to rewrite a segment in ${folder.path}. Free some space.`);
    }
    if (this.#writtenBytes === 0) await file.create();
    await file.write([bytes], this.#writtenBytes);
    context.space.spend(bytes.length);
    this.#writtenBytes += bytes.length;
    if (this.#writtenBytes - this.#syncedBytes < syncEveryBytes) return;
    await file.sync();
    this.#syncedBytes = this.#writtenBytes;
  }
}
