/** By `atMs`, something had become true of every offset below `offset`. */
export interface Milestone {
  readonly offset: number;
  readonly atMs: number;
}

const maxMilestones = 48;

/** When a rising offset passed each point. It is coarser the further back it goes, and errs only towards "later". */
export class Timeline {
  #milestones: Milestone[];

  constructor(milestones: readonly Milestone[] = []) {
    this.#milestones = [...milestones];
  }

  get milestones(): readonly Milestone[] {
    return this.#milestones;
  }

  get offset(): number {
    return this.#milestones.at(-1)?.offset ?? 0;
  }

  /** An offset that had been reached by then. */
  offsetAt(atMs: number): number {
    return this.#milestones.findLast((milestone) => milestone.atMs <= atMs)?.offset ?? 0;
  }

  /** A time by which `offset` had been passed. */
  passedAtMs(offset: number): number | undefined {
    return this.#milestones.find((milestone) => milestone.offset > offset)?.atMs;
  }

  /** The answer of `passedAtMs(exactOffset)` stays as it is. */
  note(milestone: Milestone, exactOffset = 0): void {
    if (milestone.offset <= this.offset) return;
    const all = this.#milestones;
    all.push(milestone);
    if (all.length <= maxMilestones) return;

    // Without a milestone, its offsets take the time of the next. Drop the one for which that is the least of its age.
    const spared = all.findIndex(({ offset }) => offset > exactOffset);
    let least = { index: 0, error: Infinity };
    for (let index = 1; index < all.length - 1; index++) {
      const [before, after] = [all[index - 1] as Milestone, all[index + 1] as Milestone];
      const error = (after.atMs - before.atMs) / (milestone.atMs - before.atMs + 1);
      if (index !== spared && error < least.error) least = { index, error };
    }
    all.splice(least.index, 1);
  }

  /** Forgets all from `offset` on. */
  truncate(offset: number): void {
    const atMs = this.passedAtMs(offset);
    if (atMs === undefined) return;
    this.#milestones = this.#milestones.filter((milestone) => milestone.offset < offset);
    this.note({ offset, atMs });
  }
}
