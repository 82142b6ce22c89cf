import { describe, expect, test } from "vitest";
import { answerProposal, disqualify, reviewPartition } from "../../src/replication/election.js";
import { recoverLeader, witnessesOf } from "../../src/replication/recovery.js";
import { nextRegistration } from "../../src/replication/registration.js";
import { crashed, factsOf, fenced, ids, imageOf, members, partitionOf, stoppedCleanly, wiped } from "./fixtures.js";

const summary = ({ to }) => ({
  leader: to.leader,
  epoch: to.leaderEpoch,
  isr: ids(to.isr),
  eligible: ids(to.eligible),
  lastFull: ids(to.lastFullIsr),
});

describe("reviewing a partition", () => {
  const review = (brokers, partition = {}, facts = {}) =>
    summary(reviewPartition(partitionOf(partition), factsOf(brokers, facts), false));

  test("leaves a healthy one alone", () => {
    expect(reviewPartition(partitionOf(), factsOf(), true)).toBeUndefined();
  });

  test("gives a dead leader's place to the member that leads least", () => {
    const decided = review({ 1: fenced }, {}, { leaderships: (id) => (id === 2 ? 4 : 1) });
    expect(decided).toEqual({ leader: 3, epoch: 6, isr: [2, 3], eligible: [], lastFull: [2, 3] });
  });

  test("keeps replicas that are dropped below the minimum eligible, unless they restarted uncleanly", () => {
    const decided = review({ 2: fenced, 3: crashed });
    expect(decided).toEqual({ leader: 1, epoch: 5, isr: [1], eligible: [2], lastFull: [1, 2, 3] });
  });

  test("begins a new epoch for a leader that stopped cleanly and came back", () => {
    expect(review({ 1: stoppedCleanly })).toMatchObject({ leader: 1, epoch: 6, isr: [1, 2, 3] });
  });

  test("does not elect a broker that it has not heard, nor narrow the last full ISR to it", () => {
    const decided = review({ 1: crashed }, {}, { isAvailable: (id) => id === 1 });
    expect(decided).toEqual({ leader: -1, epoch: 6, isr: [], eligible: [2, 3], lastFull: [1, 2, 3] });
  });
});

describe("a leader's proposal", () => {
  const short = partitionOf({ isr: members(1), eligible: members(2), lastFullIsr: members(1, 2) });
  const proposal = { topicId: "t", partition: 0, leaderEpoch: 5, revision: 7, isr: members(1, 3), reason: "" };

  test("ends all eligibility in the write that reaches the minimum", () => {
    expect(summary(answerProposal(short, proposal, factsOf()))).toMatchObject({ isr: [1, 3], eligible: [] });
  });

  test.each([fenced, crashed, wiped])("is written without a joiner that has become %o", (change) => {
    const decided = summary(answerProposal(short, proposal, factsOf({ 3: change })));
    expect(decided).toMatchObject({ isr: [1], eligible: [2] });
  });

  test.each([{ revision: 6 }, { leaderEpoch: 4 }])("is ignored if it rests on %o", (stale) => {
    expect(answerProposal(short, { ...proposal, ...stale }, factsOf())).toBeUndefined();
  });
});

test("a damaged follower is neither in sync nor eligible, and the leader begins a new epoch", () => {
  const partition = partitionOf({ isr: members(1, 2), lastFullIsr: members(1, 2) });
  const decided = summary(disqualify(partition, { nodeId: 2, reason: "" }, factsOf()));
  expect(decided).toEqual({ leader: 1, epoch: 6, isr: [1], eligible: [], lastFull: [1, 2] });
});

describe("recovery by comparing logs", () => {
  const offline = (changes = {}) => partitionOf({ leader: -1, isr: [], ...changes });
  const log = (nodeId, lastEpoch, endOffset, more = {}) => ({
    nodeId,
    lastEpoch,
    endOffset,
    highWaterMark: 0,
    ...more,
  });
  const allCrashed = { 1: crashed, 2: crashed, 3: crashed };
  const winner = (logs, brokers = allCrashed, partition = offline()) =>
    recoverLeader(partition, logs, factsOf(brokers))?.to.leader;

  test("prefers the later epoch to the longer log", () => {
    expect(winner([log(1, 3, 90), log(2, 4, 50), log(3, 4, 40)])).toBe(2);
  });

  test("needs the minimum number of answers, or all who kept their disks", () => {
    expect(winner([log(1, 3, 90)])).toBeUndefined();
    expect(winner([log(1, 3, 90)], { 1: crashed, 2: wiped, 3: wiped })).toBe(1);
    expect(witnessesOf(offline(), imageOf({ 1: crashed, 2: wiped, 3: crashed }))).toEqual([1, 3]);
  });

  test("takes a log with holes only if no sound one reaches the mark", () => {
    expect(winner([log(1, 3, 90, { damaged: true, highWaterMark: 50 }), log(2, 3, 50)])).toBe(2);
    expect(winner([log(1, 3, 90, { damaged: true, highWaterMark: 60 }), log(2, 3, 50)])).toBe(1);
  });

  test("passes over an eligible replica that is down only under fsync, and on two sound logs", () => {
    const brokers = { 1: crashed, 2: crashed, 3: fenced };
    const waiting = offline({ eligible: members(3) });
    expect(winner([log(1, 3, 90), log(2, 3, 50)], brokers, waiting)).toBe(1);
    expect(winner([log(1, 3, 90), log(2, 3, 50, { damaged: true })], brokers, waiting)).toBeUndefined();
    expect(winner([log(1, 3, 90)], brokers, { ...waiting, minInSyncReplicas: 1 })).toBeUndefined();
    expect(witnessesOf({ ...waiting, durability: "replicated" }, imageOf(brokers))).toEqual([]);
  });
});

describe("registration", () => {
  const request = { incarnation: "second", diskId: "disk-2", previousEpoch: 2, cleanStopEpoch: 2 };

  test.each([
    ["a clean stop", {}, 2, 2],
    ["a crash", { cleanStopEpoch: 0 }, 11, 2],
    ["a restore from an older backup", { cleanStopEpoch: 1 }, 11, 2],
    ["a new disk", { diskId: "new" }, 11, 11],
  ])("after %s", (_, change, cleanSinceEpoch, diskSinceEpoch) => {
    const record = nextRegistration(2, { ...request, ...change }, imageOf());
    expect(record).toMatchObject({ epoch: 11, cleanSinceEpoch, diskSinceEpoch });
  });

  test("happens once for a process, and never for one that has been succeeded", () => {
    expect(nextRegistration(2, { ...request, incarnation: "first" }, imageOf())).toBeUndefined();
    expect(() => nextRegistration(2, request, imageOf({ 2: crashed }))).toThrow("STALE_EPOCH");
  });
});
