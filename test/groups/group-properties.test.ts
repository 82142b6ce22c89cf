import fc from "fast-check";
import { expect, test } from "vitest";
import { Bench, offering, rebalanceMs, sessionMs } from "./fixtures.js";

const step = fc.record({
  verb: fc.constantFrom("enter", "static", "reserve", "rejoin", "change", "sync", "leave", "abandon", "wait", "move"),
  pick: fc.nat(5),
  waitMs: fc.constantFrom(1, sessionMs / 2, sessionMs, rebalanceMs),
});

test("whatever members do, generations rise, answers follow their records, and silence empties the group", () => {
  const holds = fc.property(fc.array(step, { maxLength: 40 }), fc.constantFrom(0, 300), (steps, initialDelayMs) => {
    let bench = new Bench({ initialDelayMs });
    let stored = bench.group.snapshot();
    const ids: string[] = [];
    const fresh = (): string => `m${ids.push(`m${ids.length + 1}`)}`;
    for (const { verb, pick, waitMs } of steps) {
      const id = ids.at(-1 - pick) ?? "stranger";
      if (verb === "enter") bench.enter(fresh());
      else if (verb === "static") bench.enter(fresh(), { instanceId: `i${pick % 2}` });
      else if (verb === "reserve") bench.reserve(fresh());
      else if (verb === "rejoin") bench.rejoin(id);
      else if (verb === "change") bench.rejoin(id, offering(pick % 2 ? ["other"] : ["other", "range"]));
      else if (verb === "sync") bench.sync(id, Object.fromEntries(ids.map((each) => [each, `${each}@${bench.nowMs}`])));
      else if (verb === "leave") bench.leave(id);
      else if (verb === "abandon") bench.abandon(id, pick % 2 === 0);
      else if (verb === "wait") bench.wait(waitMs);
      else bench = new Bench({ snapshot: stored, initialDelayMs });

      const events = bench.events.splice(0);
      const before = stored.generation;
      if (events.some(({ kind }) => kind === "changed")) stored = bench.group.snapshot();
      expect(stored.generation).toBeGreaterThanOrEqual(before);
      expect(bench.group.nextDeadlineMs()).toBeGreaterThan(bench.nowMs);
      // A wait can hold several rounds, of which only the last is in the record.
      for (const event of verb === "wait" ? [] : events) {
        if (event.kind !== "joined" && event.kind !== "synced") continue;
        const member = stored.members.find(({ memberId }) => memberId === event.memberId);
        expect(member).toBeDefined();
        if (event.kind === "joined") expect(event.result.generation).toBe(stored.generation);
        else expect(event.assignment).toEqual(member?.assignment);
      }
    }
    bench.wait(3 * rebalanceMs);
    expect([bench.group.state, bench.group.nextDeadlineMs()]).toEqual(["empty", Infinity]);
  });
  fc.assert(holds, { numRuns: 1000 });
});
