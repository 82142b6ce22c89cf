import { assert } from "../platform/assert.js";
import type { BatchHeader } from "../records/batch.js";
import type { OffsetRange } from "./log.js";
import { lastPassing } from "./search.js";

export interface EpochStart {
  readonly epoch: number;
  readonly startOffset: number;
}

/** Which leader epoch wrote each offset, from the one before the log's start to its end. */
export class EpochTable {
  #entries: EpochStart[];
  #gaps: readonly OffsetRange[];

  constructor(entries: readonly EpochStart[] = [], gaps: readonly OffsetRange[] = []) {
    this.#entries = [...entries];
    this.#gaps = gaps;
  }

  get entries(): readonly EpochStart[] {
    return this.#entries;
  }

  /** Damage that a rebuild found between two epochs. `at` gives the earlier one for it, which may be wrong. */
  get gaps(): readonly OffsetRange[] {
    return this.#gaps;
  }

  get lastEpoch(): number {
    return this.#entries.at(-1)?.epoch ?? -1;
  }

  at(offset: number): number {
    return this.#entries[this.#lastWhere((entry) => entry.startOffset <= offset)]?.epoch ?? -1;
  }

  knows(offset: number): boolean {
    return !this.#gaps.some((gap) => gap.startOffset <= offset && offset < gap.endOffset);
  }

  endOf(epoch: number, logEndOffset: number): { epoch: number; endOffset: number } | undefined {
    const index = this.#lastWhere((entry) => entry.epoch <= epoch);
    const entry = this.#entries[index];
    return entry && { epoch: entry.epoch, endOffset: this.#entries[index + 1]?.startOffset ?? logEndOffset };
  }

  /** Records a batch at the log's end, and returns whether it began an epoch. */
  note(epoch: number, startOffset: number): boolean {
    if (epoch === this.lastEpoch) return false;
    assert(epoch > this.lastEpoch, `epoch ${epoch} follows ${this.lastEpoch} at offset ${startOffset}`);
    this.#entries.push({ epoch, startOffset });
    return true;
  }

  truncate(offset: number): void {
    this.#entries = this.#entries.filter((entry) => entry.startOffset < offset);
    this.#gaps = this.#gaps.filter((gap) => gap.startOffset < offset);
  }

  /** Forgets all below `offset - 1`. `claimedEpoch` is a snapshot's word for that offset, used if damage hid it. */
  advanceStart(offset: number, claimedEpoch = -1): void {
    const later = this.#entries.filter((entry) => entry.startOffset >= offset);
    const own = this.at(offset - 1);
    const hidden = own === -1 || !this.knows(offset - 1);
    const fits = claimedEpoch > own && claimedEpoch <= (later[0]?.epoch ?? claimedEpoch);
    this.#replace([{ epoch: hidden && fits ? claimedEpoch : own, startOffset: offset - 1 }, ...later]);
    this.#gaps = this.#gaps
      .filter((gap) => gap.endOffset > offset)
      .map((gap) => ({ startOffset: Math.max(offset, gap.startOffset), endOffset: gap.endOffset }));
  }

  /** Narrows each gap for which `headers`, consecutive batches of another replica, are provably our own history. */
  learn(headers: readonly BatchHeader[], { sameHistory }: { sameHistory: boolean }): void {
    for (const gap of this.#gaps) {
      const within = headers.filter((it) => it.baseOffset >= gap.startOffset && it.baseOffset <= gap.endOffset);
      const [before, after] = [this.at(gap.startOffset - 1), this.at(gap.endOffset)];
      const last = within.at(-1);
      if (last === undefined || within[0]?.baseOffset !== gap.startOffset || last.leaderEpoch > after) continue;
      // Logs that share an (epoch, offset) agree on all below it, and ours holds `after` up to the gap's end. Short of
      // such a batch, the other replica may have followed a leader that ours never saw.
      const closes = last.leaderEpoch === after;
      if (!closes && !sameHistory) continue;
      if (within.some((it, index) => it.leaderEpoch < (within[index - 1]?.leaderEpoch ?? before))) continue;
      this.#replace([
        ...this.#entries.filter((entry) => entry.startOffset < gap.startOffset),
        ...within
          .filter((it) => closes || it.baseOffset < gap.endOffset)
          .map((it) => ({ epoch: it.leaderEpoch, startOffset: it.baseOffset })),
        ...this.#entries.filter((entry) => entry.startOffset >= gap.endOffset),
      ]);
      const rest = closes || last.endOffset >= gap.endOffset ? [] : [{ ...gap, startOffset: last.endOffset }];
      this.#gaps = this.#gaps.flatMap((other) => (other === gap ? rest : [other]));
    }
  }

  #replace(entries: readonly EpochStart[]): void {
    this.#entries = [];
    for (const { epoch, startOffset } of entries) this.note(epoch, startOffset);
  }

  #lastWhere(test: (entry: EpochStart) => boolean): number {
    return lastPassing(0, this.#entries.length, (index) => test(this.#entries[index] as EpochStart));
  }
}
