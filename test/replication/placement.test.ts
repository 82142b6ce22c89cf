import { expect, test } from "vitest";
import { placeMissingPartitions } from "../../src/replication/placement.js";
import { fenced, ids, imageOf } from "./fixtures.js";

const topic = (partitionCount, replicationFactor) => ({ id: "t", partitionCount, replicationFactor, settings: {} });
const perBroker = (list) => [1, 2, 3].map((nodeId) => list.filter((id) => id === nodeId).length);

test.each([1, 2, 3])("leaders and replicas are spread evenly at %i replicas", (replicas) => {
  const placed = placeMissingPartitions(topic(12, replicas), imageOf());
  expect(perBroker(placed.map(({ leader }) => leader))).toEqual([4, 4, 4]);
  expect(perBroker(placed.flatMap((partition) => partition.replicas))).toEqual(Array(3).fill(4 * replicas));
});

test("a broker that is down gets replicas only if it must, and neither leads nor is in sync", () => {
  const image = imageOf({ 1: fenced });
  expect(placeMissingPartitions(topic(4, 2), image).flatMap(({ replicas }) => replicas)).not.toContain(1);
  const [placed] = placeMissingPartitions(topic(1, 3), image);
  expect([placed.leader, placed.replicas, ids(placed.isr)]).toEqual([2, [2, 3, 1], [2, 3]]);
});
