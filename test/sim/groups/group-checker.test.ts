import { describe, expect, test } from "vitest";
import type { Joined } from "../../../src/platform/group-api.js";
import { encodeAssignment } from "../../../src/records/consumer-protocol.js";
import { GenerationHistory } from "./generation-history.js";
import { OffsetHistory } from "./offset-history.js";

const span = (start: number, end: number) => ({ start, end });

describe("offsets", () => {
  const [first, second] = [1, 2].map((offset) => ({ tag: `c${offset}`, offset }));
  const afterFirst = (): OffsetHistory => {
    const history = new OffsetHistory("orders/0");
    history.acknowledged(history.write(span(1, 2), first));
    return history;
  };

  test("an acknowledged commit must be read, unless the read overlaps it", () => {
    const history = afterFirst();
    history.acknowledged(history.write(span(3, 5), second));
    history.read(span(4, 6), "b1", first);
    expect(() => history.read(span(7, 8), "b1", first)).toThrow("commit-lost");
    expect(() => history.read(span(7, 8), "b1", undefined)).toThrow("commit-lost");
  });

  test("a commit with an unknown outcome may go either way, until it has been read", () => {
    const history = afterFirst();
    history.write(span(3, 4), second);
    history.read(span(5, 6), "b1", first);
    history.read(span(7, 8), "b1", second);
    expect(() => history.read(span(9, 10), "b2", first)).toThrow("commit-lost");
  });

  test("a refused commit, one that nobody made, and a deleted one must not be read", () => {
    const history = afterFirst();
    expect(() => history.read(span(3, 4), "b1", second)).toThrow("refused-commit-appeared");
    history.refused(history.write(span(5, 6), second));
    expect(() => history.read(span(7, 8), "b1", second)).toThrow("refused-commit-appeared");
    history.acknowledged(history.write(span(9, 10)));
    history.read(span(11, 12), "b1", undefined);
    expect(() => history.read(span(11, 12), "b1", first)).toThrow("commit-lost");
  });
});

describe("generations", () => {
  const ref = (memberId: string, generation = 1) => ({ groupId: "g", memberId, generation });
  const share = (partition: number): Buffer => encodeAssignment({ partitions: [{ topic: "orders", partition }] });
  const joined = (generation: number, ids: string[], memberId = "a"): Joined => ({
    ...{ joined: true, memberId, generation, protocolName: "range", leaderId: "a" },
    members: ids.map((id) => ({ memberId: id, metadata: Buffer.alloc(0) })),
  });
  const withProposals = (...proposals: [number, number][]): GenerationHistory => {
    const history = new GenerationHistory("g");
    history.joined(span(1, 2), "b1", { memberId: "a" }, joined(1, ["a", "b"]));
    for (const [a, b] of proposals) {
      const assignments = [a, b].map((partition, index) => ({
        memberId: "ab"[index] ?? "",
        assignment: share(partition),
      }));
      history.proposed({ ...ref("a"), assignments });
    }
    history.synced(span(3, 4), "b1", ref("a"), share(0));
    return history;
  };

  test("a generation has one list of members, one assignment, and one owner for a partition", () => {
    const history = withProposals([0, 1], [3, 2]);
    expect(() => history.joined(span(5, 6), "b2", { memberId: "a" }, joined(1, ["a"]))).toThrow("generation-forked");
    expect(() => history.synced(span(5, 6), "b2", ref("b"), share(2))).toThrow("generation-forked");
    expect(() => withProposals([0, 0]).synced(span(5, 6), "b1", ref("b"), share(0))).toThrow("two-owners");
  });

  test("a member is stale for calls that begin after a later generation, its departure or its replacement", () => {
    const history = withProposals([0, 1]);
    history.left(span(5, 6), "b");
    expect(() => history.committed(span(7, 8), "b1", ref("b"))).toThrow("stale-member");
    history.joined(span(9, 11), "b1", { memberId: "", instanceId: "i" }, joined(2, [], "old"));
    history.committed(span(10, 12), "b1", ref("a"));
    expect(() => history.synced(span(13, 14), "b1", ref("a"), share(0))).toThrow("stale-member");
    history.joined(span(15, 16), "b1", { memberId: "", instanceId: "i" }, joined(2, [], "new"));
    history.committed(span(17, 18), "b1", ref("new", 2));
    expect(() => history.committed(span(17, 18), "b1", ref("old", 2))).toThrow("stale-member");
  });
});
