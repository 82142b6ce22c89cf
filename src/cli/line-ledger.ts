/** Line numbers as an editor shows them: both ends are included. */
export type LineRange = readonly [first: number, last: number];

export type Fate = "written" | "maybeWritten" | "notWritten";

/** What became of each line that was sent. It grows with the runs of one fate, not with the lines. */
export class LineLedger {
  readonly #ranges: Record<Fate, [number, number][]> = { written: [], maybeWritten: [], notWritten: [] };

  /** Outcomes may come in any order. */
  record(fate: Fate, [first, last]: LineRange): void {
    const ranges = this.#ranges[fate];
    const index = ranges.findLastIndex((range) => range[0] < first) + 1;
    const [before, after] = [ranges[index - 1], ranges[index]];
    const joinsAfter = after !== undefined && after[0] === last + 1;
    if (before?.[1] === first - 1) {
      before[1] = joinsAfter ? after[1] : last;
      if (joinsAfter) ranges.splice(index, 1);
    } else if (joinsAfter) after[0] = first;
    else ranges.splice(index, 0, [first, last]);
  }

  ranges(fate: Fate): readonly LineRange[] {
    return this.#ranges[fate];
  }
}

/** "line 4", "lines 1-3, 5" or "none". */
export function describeLines(ranges: readonly LineRange[]): string {
  const [only, ...others] = ranges;
  if (only === undefined) return "none";
  const list = ranges.map(([first, last]) => (first === last ? `${first}` : `${first}-${last}`)).join(", ");
  return `${others.length === 0 && only[0] === only[1] ? "line" : "lines"} ${list}`;
}
