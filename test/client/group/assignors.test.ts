import fc from "fast-check";
import { describe, expect, test } from "vitest";
import {
  assignors,
  type Candidate,
  candidateOf,
  type Plan,
  subscriptionFor,
  withoutTransfers,
} from "../../../src/client/group/assignors.js";
import { keyOf, partitionsOf } from "../../../src/client/group/partitions.js";
import { decodeSubscription, encodeSubscription } from "../../../src/records/consumer-protocol.js";

const sticky = assignors["cooperative-sticky"];
const names = ["a", "b", "c", "d"];
const runs = { numRuns: 1000 };

function member(memberId: string, topics: string[], more: Partial<Candidate> = {}): Candidate {
  return { memberId, topics: new Set(topics), owned: [], generation: -1, ...more };
}

const shown = (plan: Plan) => Object.fromEntries([...plan].map(([id, share]) => [id, share.map(keyOf).join(" ")]));
const owning = (members: Candidate[], plan: Plan): Candidate[] =>
  members.map((each) => ({ ...each, owned: plan.get(each.memberId) ?? [], generation: 100 }));

/** Topic "d" does not exist, and claims may be stale, shared, doubled or for partitions that there are not. */
const counts = fc.tuple(fc.nat(12), fc.nat(12), fc.nat(12)).map((sizes) => new Map(sizes.map((n, i) => [names[i], n])));
const claims = fc.array(fc.record({ topic: fc.constantFrom(...names), partition: fc.nat(13) }), { maxLength: 15 });
const groupOf = (topics: fc.Arbitrary<string[]>) =>
  fc
    .array(fc.tuple(topics, claims, fc.integer({ min: -1, max: 2 })), { minLength: 1, maxLength: 7 })
    .map((all) => all.map(([wanted, owned, generation], index) => member(`m${index}`, wanted, { owned, generation })));
const anyGroup = groupOf(fc.subarray(names));
const evenGroup = groupOf(fc.constant(names));

describe.each(Object.entries(assignors))("%s", (_, { assign }) => {
  test("gives every wanted partition to exactly one member that wants it", () => {
    fc.assert(
      fc.property(anyGroup, counts, (members, sizes) => {
        const plan = assign(members, sizes);
        const wanted = [...sizes].filter(([topic]) => members.some(({ topics }) => topics.has(topic)));
        expect([...plan.values()].flat().map(keyOf).sort()).toEqual(
          wanted.flatMap(([topic, count]) => partitionsOf(topic, count).map(keyOf)).sort(),
        );
        for (const { memberId, topics } of members) {
          expect(plan.get(memberId)?.filter(({ topic }) => !topics.has(topic))).toEqual([]);
        }
      }),
      runs,
    );
  });

  test("does not depend on the order of the members", () => {
    fc.assert(
      fc.property(anyGroup, counts, (members, sizes) => {
        expect(shown(assign(members.toReversed(), sizes))).toEqual(shown(assign(members, sizes)));
      }),
    );
  });

  test("gives a static member the same share under a new member id", () => {
    const shareOf = (id: string) =>
      assign(
        [member(id, ["a"], { instanceId: "x" }), member("m", ["a"], { instanceId: "y" })],
        new Map([["a", 3]]),
      ).get(id);
    expect(shareOf("z")).toEqual(shareOf("b"));
  });
});

test("range cuts each topic alike, and roundrobin deals across topics", () => {
  const members = [member("x", ["a", "b"]), member("y", ["a", "b"])];
  const sizes = new Map(Object.entries({ b: 3, a: 3 }));
  expect(shown(assignors.range.assign(members, sizes))).toEqual({ x: "a/0 a/1 b/0 b/1", y: "a/2 b/2" });
  expect(shown(assignors.roundrobin.assign(members, sizes))).toEqual({ x: "a/0 a/2 b/1", y: "a/1 b/0 b/2" });
});

describe("cooperative-sticky", () => {
  test("leaves no member a partition that one with two fewer could take", () => {
    fc.assert(
      fc.property(anyGroup, counts, (members, sizes) => {
        const plan = sticky.assign(members, sizes);
        for (const share of plan.values()) {
          const takers = members.filter(({ topics }) => share.some(({ topic }) => topics.has(topic)));
          for (const { memberId } of takers) expect(plan.get(memberId)?.length).toBeGreaterThan(share.length - 2);
        }
      }),
      runs,
    );
  });

  test("moves nothing in a group that has not changed", () => {
    fc.assert(
      fc.property(anyGroup, counts, (members, sizes) => {
        const plan = sticky.assign(members, sizes);
        expect(sticky.assign(owning(members, plan), sizes)).toEqual(plan);
      }),
      runs,
    );
  });

  test("among equals, a leaver's partitions alone move, and a newcomer gets no more than it must", () => {
    fc.assert(
      fc.property(evenGroup, counts, (members, sizes) => {
        const settled = owning(members, sticky.assign(members, sizes));
        const moved = (group: Candidate[]): number => {
          const plan = sticky.assign(group, sizes);
          const kept = ({ memberId, owned }: Candidate) =>
            owned.filter((each) => shown(plan)[memberId].split(" ").includes(keyOf(each)));
          return group.reduce((sum, each) => sum + each.owned.length - kept(each).length, 0);
        };
        const total = [...sizes.values()].reduce((sum, count) => sum + count);
        expect(moved(settled.slice(1))).toBe(0);
        expect(moved([...settled, member("new", names)])).toBe(Math.floor(total / (members.length + 1)));
      }),
      runs,
    );
  });

  test("never gives a partition to one member while another has it, and settles", () => {
    fc.assert(
      fc.property(anyGroup, anyGroup, counts, (earlier, later, sizes) => {
        let members = owning(later, sticky.assign(earlier, sizes));
        for (let round = 1; ; round++) {
          const wanted = sticky.assign(members, sizes);
          const given = withoutTransfers(wanted, members);
          for (const [memberId, share] of given) {
            const others = members
              .filter((each) => each.memberId !== memberId)
              .flatMap(({ owned }) => owned.map(keyOf));
            expect(share.map(keyOf).filter((key) => others.includes(key))).toEqual([]);
          }
          if (JSON.stringify([...given]) === JSON.stringify([...wanted])) return;
          // With unlike subscriptions, placing the freed partitions can call for further moves.
          expect(round).toBeLessThan(new Set(members.map(({ topics }) => String([...topics]))).size === 1 ? 2 : 6);
          members = owning(members, given);
        }
      }),
      runs,
    );
  });

  test("believes the later of two claims, and neither of two that are equally late", () => {
    const owned = partitionsOf("a", 1);
    const planFor = (generation: number) => {
      const members = [member("x", ["a"], { owned, generation: 3 }), member("y", ["a"], { owned, generation })];
      return shown(withoutTransfers(sticky.assign(members, new Map([["a", 1]])), members));
    };
    expect([2, 3, 4].map(planFor)).toEqual([
      { x: "a/0", y: "" },
      { x: "", y: "" },
      { x: "", y: "a/0" },
    ]);
  });

  test("carries the generation where older clients put it, and finds it there", () => {
    const userData = decodeSubscription(subscriptionFor(sticky, member("x", ["a"], { generation: 7 })))?.userData;
    expect(userData).toEqual(Buffer.from([0, 0, 0, 7]));
    const metadata = encodeSubscription({ topics: ["a"], userData }, 1);
    expect(candidateOf({ memberId: "x", metadata }).generation).toBe(7);
  });
});

test("a member whose subscription is nonsense gets nothing, and the others everything", () => {
  const members = [candidateOf({ memberId: "x", metadata: Buffer.from("nonsense") }), member("y", ["a"])];
  expect(shown(sticky.assign(members, new Map([["a", 2]])))).toEqual({ x: "", y: "a/0 a/1" });
});
