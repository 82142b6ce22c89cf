import {
  checkOptionNames,
  checkPartition,
  flagOption,
  invalidOption,
  isCount,
  timestampOf,
  wholeOption,
} from "./arguments.js";
import { type Route, recreated, routeOf, type Topic } from "./cluster-view.js";
import type { OffsetQuery } from "./offsets.js";
import type { ConsumeOptions, LogPoint, ReadOptions, StartingPoint } from "./options.js";
import type { Position } from "./records.js";

/** The options that every consumer has, checked and with their defaults. */
export interface ReadPlan {
  readonly follow: boolean;
  readonly fetchBytes: number;
  readonly unavailableTimeoutMs: number;
  readonly signal: AbortSignal | undefined;
}

/** Those of a consumer outside any group. */
export interface ConsumePlan extends ReadPlan {
  readonly from: OffsetQuery | number | readonly Position[];
  readonly partitions: readonly number[] | undefined;
}

/** An exact place, or a question for the leader. */
export type Start = Position | OffsetQuery;

export const readOptionNames = ["follow", "signal", "fetchBytes", "unavailableTimeoutMs"] as const;

export function readPlan(options: ReadOptions, retryTimeoutMs: number): ReadPlan {
  const follow = flagOption("follow", options.follow);
  const patienceMs = follow ? Number.POSITIVE_INFINITY : retryTimeoutMs;
  return {
    follow,
    fetchBytes: wholeOption("fetchBytes", options.fetchBytes, 4 * 1024 * 1024),
    unavailableTimeoutMs: wholeOption("unavailableTimeoutMs", options.unavailableTimeoutMs, patienceMs),
    signal: options.signal,
  };
}

export function consumePlan(options: ConsumeOptions, retryTimeoutMs: number): ConsumePlan {
  checkOptionNames(options, ["from", "partitions", ...readOptionNames, "group"]);
  const { partitions } = options;
  if (partitions !== undefined) checkPartitionList("partitions", partitions);
  return {
    ...readPlan(options, retryTimeoutMs),
    from: checkedFrom(options.from ?? "earliest"),
    partitions: partitions && [...partitions],
  };
}

/** Where a partition that was added after the consumer began is read from. Undefined if the user named the partitions. */
export function startOfAdded({ from, partitions }: ConsumePlan): Start | undefined {
  if (partitions !== undefined || isList(from)) return undefined;
  return typeof from === "object" ? from : "earliest";
}

export function checkedPoint(name: string, point: LogPoint): OffsetQuery | number {
  if (point === "earliest" || point === "latest" || isCount(point)) return point;
  if (point instanceof Date) return { timestampMs: timestampOf(`The option ${name}`, point) };
  throw invalidOption(name, point, '"earliest", "latest", an offset or a Date');
}

/** The partitions to read, and where each starts. */
export function startsOf({ from, partitions }: ConsumePlan, topic: Topic): { route: Route; start: Start }[] {
  const listed = isList(from) ? from.map((position) => position.partition) : undefined;
  const chosen = partitions ?? listed ?? topic.routes.map((route) => route.partition);
  return chosen.map((partition) => {
    const route = routeOf(topic, partition);
    if (typeof from === "number") return { route, start: { partition, offset: from } };
    if (!isList(from)) return { route, start: from };
    const position = from.find((each) => each.partition === partition);
    if (position?.topicId !== undefined && position.topicId !== topic.info.id) throw recreated(topic.info.name);
    return { route, start: position ?? "earliest" };
  });
}

function isList(from: unknown): from is readonly Position[] {
  return Array.isArray(from);
}

function checkedFrom(from: StartingPoint): ConsumePlan["from"] {
  if (from === "earliest" || from === "latest" || isCount(from) || from instanceof Date)
    return checkedPoint("from", from);
  if (!isList(from))
    throw invalidOption("from", from, '"earliest", "latest", an offset, a Date or an array of positions');
  checkPartitionList(
    "from",
    from.map((position) => position?.partition),
  );
  return from.map((position) => {
    if (!isCount(position.offset)) throw invalidOption("from[].offset", position.offset, "a whole number from 0");
    return { ...position, lastEpoch: wholeOption("from[].lastEpoch", position.lastEpoch, undefined, 0) };
  });
}

export function checkPartitionList(name: string, partitions: readonly number[]): void {
  if (!Array.isArray(partitions) || partitions.length === 0 || new Set(partitions).size < partitions.length) {
    throw invalidOption(name, partitions, "an array that names at least one partition, and none twice");
  }
  for (const partition of partitions) checkPartition(partition);
}
