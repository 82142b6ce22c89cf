import fc from "fast-check";
import { expect, test } from "vitest";
import { describeLines, type Fate, LineLedger } from "../../src/cli/line-ledger.js";
import { explain } from "../../src/cli/produce.js";

const fates: Fate[] = ["written", "maybeWritten", "notWritten"];

test("outcomes in any order give the fewest ranges that cover exactly their lines", () => {
  const outcomes = fc.array(fc.record({ fate: fc.constantFrom(...fates), arrival: fc.nat() }), { maxLength: 40 });
  fc.assert(
    fc.property(outcomes, (unnumbered) => {
      const lines = unnumbered.map((outcome, index) => ({ ...outcome, line: index + 1 }));
      const ledger = new LineLedger();
      for (const { fate, line } of lines.toSorted((a, b) => a.arrival - b.arrival)) ledger.record(fate, [line, line]);

      for (const fate of fates) {
        const own = lines.filter((each) => each.fate === fate).map(({ line }) => line);
        const firsts = own.filter((line) => !own.includes(line - 1));
        const lasts = own.filter((line) => !own.includes(line + 1));
        expect(ledger.ranges(fate)).toEqual(firsts.map((first, index) => [first, lasts[index]]));
      }
    }),
    { seed: 1, numRuns: 200 },
  );
});

test("ranges read as people write them", () => {
  expect(describeLines([])).toBe("none");
  expect(describeLines([[4, 4]])).toBe("line 4");
});

test("the account of a failure gives every line one fate", () => {
  const report = { records: 4, bytes: 40, blankLines: 0, failure: new Error(), unsentFromLine: 10 };
  const written = [[1, 3] as const, [5, 5] as const];
  expect(
    explain("It broke.", { ...report, written, maybeWritten: [[4, 4]], notWritten: [[6, 9]] }).split("\n"),
  ).toEqual([
    "It broke.",
    "Written: lines 1-3, 5.",
    "May have been written: line 4.",
    "Not written: lines 6-9, and everything from line 10 on.",
  ]);
});
