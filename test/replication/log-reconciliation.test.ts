import fc from "fast-check";
import { expect, test } from "vitest";
import { compareLogs, truncationOffset } from "../../src/replication/log-reconciliation.js";

/** A log is the list of its records' epochs. */
const historyOf = (epochs) => ({
  startOffset: 0,
  endOffset: epochs.length,
  endOfEpoch(epoch) {
    const last = epochs.findLastIndex((each) => each <= epoch);
    return last < 0 ? undefined : { epoch: epochs[last], endOffset: last + 1 };
  },
});

test("after any series of leaders, a follower ends at exactly the prefix that it shares with the last", () => {
  const turn = fc.record({ node: fc.nat(2), writes: fc.nat(4), follower: fc.nat(2), copied: fc.nat(12) });
  const property = fc.property(fc.array(turn, { minLength: 1, maxLength: 12 }), (turns) => {
    const logs = [[], [], []];
    turns.forEach(({ node, writes, follower, copied }, epoch) => {
      const leader = logs[node];
      leader.push(...Array(writes).fill(epoch));
      let log = logs[follower];
      const firstDifference = log.findIndex((each, offset) => each !== leader[offset]);
      const shared = firstDifference < 0 ? log.length : firstDifference;

      for (;;) {
        const comparison = compareLogs(historyOf(leader), { nextOffset: log.length, lastEpoch: log.at(-1) ?? -1 });
        if (comparison.kind === "prefix") break;
        const offset = comparison.kind === "diverged" ? (truncationOffset(historyOf(log), comparison) ?? 0) : 0;
        expect(offset).toBeLessThan(log.length);
        log = log.slice(0, offset);
      }
      expect(log.length).toBe(shared);
      if (follower !== node) logs[follower] = leader.slice(0, shared + copied);
    });
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test("a follower does not cut at the end of an epoch that it never saw, which may be inside its own batch", () => {
  expect(truncationOffset(historyOf([1, 1, 1, 1, 3]), { epoch: 2, endOffset: 3 })).toBe(4);
});
