import { describe, expect, test } from "vitest";
import { groupLimits } from "../../src/groups/limits.js";
import { electProtocol } from "../../src/groups/member.js";
import { encodeSubscription } from "../../src/records/consumer-protocol.js";
import { Bench, offering, profileOf, rebalanceMs, sessionMs, stablePair } from "./fixtures.js";

describe("joining", () => {
  test("a lone member leads the first generation at once", () => {
    const bench = new Bench();
    bench.enter("a");
    expect(bench.joined.get("a")).toMatchObject({ generation: 1, leaderId: "a", members: [{ memberId: "a" }] });
    bench.sync("a", { a: "all" });
    expect([bench.summary, bench.shares.get("a")]).toEqual(["stable 1 a", "all"]);
  });

  test("a newcomer waits for the others, who hear of it by heartbeat, and only the leader gets the list", () => {
    const bench = stablePair();
    bench.enter("c");
    expect(bench.heartbeat("a")).toBe("REBALANCE_IN_PROGRESS");
    bench.rejoin("b");
    expect(bench.joined.has("c")).toBe(false);
    bench.rejoin("a");
    expect(["a", "b", "c"].map((id) => bench.joined.get(id)?.members.length)).toEqual([3, 0, 0]);
    expect([bench.summary, bench.heartbeat("c")]).toEqual(["syncing 3 a,b,c", "ok"]);
  });

  test("an id that was given out holds the round until it comes back or lapses, and starts none", () => {
    const bench = stablePair();
    bench.reserve("c");
    bench.reserve("ghost");
    expect(bench.summary).toBe("stable 2 a,b");
    for (const id of ["c", "a", "b"]) bench.rejoin(id);
    bench.wait(sessionMs - 1);
    expect(bench.summary).toBe("joining 2 a,b,c");
    bench.wait(1);
    expect([bench.summary, bench.rejoin("ghost")]).toEqual(["syncing 3 a,b,c", "UNKNOWN_MEMBER"]);
  });

  test("an id that was given out can leave", () => {
    const bench = new Bench();
    bench.reserve("ghost");
    bench.enter("a");
    expect([bench.summary, bench.leave("ghost"), bench.summary]).toEqual(["joining 0 a", "ok", "syncing 1 a"]);
  });

  test("a follower's repeated join starts nothing; a changed subscription or the leader's join does", () => {
    const bench = stablePair();
    bench.rejoin("b");
    expect([bench.summary, bench.events.map(({ kind }) => kind)]).toEqual(["stable 2 a,b", ["joined"]]);
    // This is how a cooperative member that has let partitions go asks for the second round.
    bench.rejoin("b", offering(["range"], encodeSubscription({ topics: ["orders"], generation: 2 })));
    expect(bench.summary).toBe("joining 2 a,b");

    const other = stablePair();
    other.rejoin("a");
    expect(other.summary).toBe("joining 2 a,b");
  });

  test("a leader that lost its answer gets the same generation and list again", () => {
    const bench = new Bench();
    bench.enter("a");
    const first = bench.joined.get("a");
    bench.joined.clear();
    bench.rejoin("a");
    expect(bench.joined.get("a")).toEqual(first);
  });

  test("the initial delay starts over with each newcomer, up to the rebalance timeout", () => {
    const bench = new Bench({ initialDelayMs: 3000 });
    bench.enter("a");
    bench.wait(2500);
    bench.enter("b");
    bench.wait(2499);
    expect(bench.summary).toBe("joining 0 a,b");
    bench.wait(1);
    expect(bench.summary).toBe("syncing 1 a,b");
    bench.enter("c");
    for (const id of ["a", "b"]) bench.rejoin(id);
    expect(bench.summary).toBe("syncing 2 a,b,c");
  });

  test("a member with another type or no assignor in common is refused, and changes nothing", () => {
    const bench = stablePair();
    expect(bench.enter("c", offering(["sticky"]))).toBe("INCONSISTENT_PROTOCOL");
    expect(bench.enter("c", {}, "connect")).toBe("INCONSISTENT_PROTOCOL");
    expect(bench.rejoin("b", offering(["sticky"]))).toBe("INCONSISTENT_PROTOCOL");
    expect([bench.summary, bench.events]).toEqual(["stable 2 a,b", []]);
  });

  test.each([
    [
      [
        ["x", "y"],
        ["y", "x"],
        ["y", "x"],
      ],
      "y",
    ],
    [
      [
        ["x", "y"],
        ["y", "x"],
      ],
      "x",
    ],
    [[["z", "x"], ["z", "x"], ["x"]], "x"],
  ])("members that offer %j use %s", (offers, winner) => {
    expect(electProtocol(offers.map((names) => profileOf("m", offering(names))))).toBe(winner);
  });

  test("a group has limits on its members, their subscriptions and their assignments", () => {
    const bench = stablePair();
    const huge = Buffer.alloc(groupLimits.membershipBytes);
    expect(bench.enter("c", offering(["range"], huge))).toBe("GROUP_LIMIT_REACHED");
    for (let count = 2; count < groupLimits.membersPerGroup; count++) expect(bench.reserve(`m${count}`)).toBe("ok");
    expect([bench.enter("c"), bench.rejoin("m2")]).toEqual(["GROUP_LIMIT_REACHED", "ok"]);

    const lone = new Bench();
    lone.enter("a");
    expect([lone.sync("a", { a: `${huge}!` }), lone.summary]).toEqual(["GROUP_LIMIT_REACHED", "syncing 1 a"]);
  });
});

describe("syncing", () => {
  const syncing = (): Bench => {
    const bench = stablePair();
    for (const id of ["a", "b"]) bench.rejoin(id);
    bench.shares.clear();
    return bench;
  };

  test("a follower waits for the leader, whose shares alone count, and gets nothing if it was left out", () => {
    const bench = syncing();
    bench.sync("b", { b: "mine" });
    expect(bench.shares.size).toBe(0);
    bench.sync("a", { a: "all", stranger: "some" });
    expect(Object.fromEntries(bench.shares)).toEqual({ a: "all", b: "" });
  });

  test("a generation's assignment is made once", () => {
    const bench = stablePair();
    bench.sync("a", { a: "other", b: "other" });
    bench.sync("b");
    expect(Object.fromEntries(bench.shares)).toEqual({ a: "left", b: "right" });
  });

  test("a leader that sends heartbeats and never syncs is removed, and the follower that waited is not", () => {
    const bench = syncing();
    bench.sync("b");
    bench.wait(rebalanceMs, ["a"]);
    expect(bench.summary).toBe("joining 3 b");
    bench.rejoin("b");
    expect(bench.joined.get("b")).toMatchObject({ generation: 4, leaderId: "b" });
  });

  test("so is a follower that never asks for its share", () => {
    const bench = syncing();
    bench.sync("a", { a: "left", b: "right" });
    bench.wait(rebalanceMs, ["a", "b"]);
    expect(bench.summary).toBe("joining 3 a");
  });

  test("a sync during a rebalance is refused", () => {
    const bench = syncing();
    bench.enter("c");
    expect(bench.sync("a", { a: "all" })).toBe("REBALANCE_IN_PROGRESS");
  });
});

describe("timeouts and leaving", () => {
  test("silence ends a session, and heartbeats and commits keep it", () => {
    const bench = stablePair();
    bench.wait(10 * sessionMs, ["a", "b"]);
    bench.commit("b");
    bench.wait(sessionMs - 1, ["a"]);
    expect(bench.summary).toBe("stable 2 a,b");
    bench.wait(1, ["a"]);
    expect([bench.summary, bench.heartbeat("b")]).toEqual(["joining 2 a", "UNKNOWN_MEMBER"]);
  });

  test("a member that lives and does not rejoin is removed at the rebalance timeout; one that waits is kept", () => {
    const bench = stablePair();
    bench.rejoin("b", offering(["range", "other"]));
    bench.wait(rebalanceMs - 1, ["a"]);
    expect(bench.summary).toBe("joining 2 a,b");
    bench.wait(1, ["a"]);
    expect([bench.summary, bench.joined.get("b")?.leaderId]).toEqual(["syncing 3 b", "b"]);
  });

  test("the last member's departure ends the generation, and leaves no deadline", () => {
    const bench = stablePair();
    expect([bench.leave("a"), bench.leave("b"), bench.leave("b")]).toEqual(["ok", "ok", "UNKNOWN_MEMBER"]);
    expect([bench.summary, bench.group.nextDeadlineMs()]).toEqual(["empty 3", Infinity]);
  });

  test("a departure is recorded during a rebalance too", () => {
    const bench = stablePair();
    bench.enter("c");
    bench.leave("b");
    expect([bench.summary, bench.events.at(-1)]).toEqual(["joining 2 a,c", { kind: "changed" }]);
  });

  test("an abandoned join leaves a known member to its session, and removes one that never learned its id", () => {
    const bench = stablePair();
    bench.enter("c");
    bench.rejoin("b");
    bench.abandon("c", false);
    bench.abandon("b", true);
    bench.rejoin("a");
    expect(bench.summary).toBe("joining 2 a,b");
    bench.wait(sessionMs);
    expect(bench.summary).toBe("syncing 3 a");
  });
});

describe("commits", () => {
  test("a member commits while the others join, not between join and sync, and never in an old generation", () => {
    const bench = stablePair();
    bench.rejoin("a");
    expect(bench.commit("b")).toBe("ok");
    bench.rejoin("b");
    expect([bench.commit("b"), bench.commit("b", { generation: 2 })]).toEqual([
      "REBALANCE_IN_PROGRESS",
      "STALE_GENERATION",
    ]);
    bench.sync("a");
    expect([bench.commit("b"), bench.commit("c", { generation: 3 })]).toEqual(["ok", "UNKNOWN_MEMBER"]);
  });

  test("an outsider commits only while there are no members", () => {
    expect([new Bench().commit(""), stablePair().commit("")]).toEqual(["ok", "UNKNOWN_MEMBER"]);
  });
});

describe("static members", () => {
  const statics = (): Bench => stablePair({ a: { instanceId: "A" }, b: { instanceId: "B" } });

  test("a new process takes over the share without a rebalance, and the old one is fenced", () => {
    const bench = statics();
    bench.enter("b2", {
      instanceId: "B",
      ...offering(["range"], encodeSubscription({ topics: ["orders"], rack: "r" })),
    });
    bench.sync("b2");
    expect([bench.summary, bench.shares.get("b2")]).toEqual(["stable 2 a,b2", "right"]);
    const old = { instanceId: "B" };
    expect([bench.heartbeat("b", old), bench.commit("b", old), bench.rejoin("b", old), bench.leave("b", "B")]).toEqual(
      Array(4).fill("MEMBER_FENCED"),
    );
  });

  test("the leader's successor is not asked to assign, and leads from then on", () => {
    const bench = statics();
    bench.enter("a2", { instanceId: "A" });
    expect(bench.joined.get("a2")).toMatchObject({ generation: 2, leaderId: "a", members: [] });
    expect(bench.group.snapshot().leaderId).toBe("a2");
  });

  test("one that comes back with other topics, or before the assignment, causes a rebalance", () => {
    const changed = statics();
    changed.enter("b2", { instanceId: "B", ...offering(["range"], encodeSubscription({ topics: ["events"] })) });
    expect(changed.summary).toBe("joining 2 a,b2");

    const early = statics();
    for (const id of ["a", "b"]) early.rejoin(id);
    early.enter("b2", { instanceId: "B" });
    expect(early.summary).toBe("joining 3 a,b2");
  });

  test("one that misses a rebalance keeps its place until its session ends, and does not lead", () => {
    const away = { instanceId: "A", sessionTimeoutMs: 4 * rebalanceMs };
    const bench = stablePair({ a: away });
    bench.rejoin("b", offering(["range", "other"]));
    bench.wait(rebalanceMs);
    expect(bench.joined.get("b")).toMatchObject({ generation: 3, leaderId: "b", members: [{ instanceId: "A" }, {}] });
    bench.sync("b", { a: "left", b: "right" });
    bench.wait(3 * rebalanceMs - 1, ["b"]);
    expect(bench.summary).toBe("stable 3 a,b");
    bench.wait(1, ["b"]);
    expect(bench.summary).toBe("joining 3 b");
  });

  test("an operator removes one by its instance id", () => {
    const bench = statics();
    expect([bench.leave("", "B"), bench.leave("", "B"), bench.summary]).toEqual([
      "ok",
      "UNKNOWN_MEMBER",
      "joining 2 a",
    ]);
  });
});
