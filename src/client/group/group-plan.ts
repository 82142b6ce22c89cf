import { TidemarkError } from "../../platform/errors.js";
import {
  checkOptionNames,
  checkTopicName,
  flagOption,
  invalid,
  invalidOption,
  oneOfOption,
  shown,
  wholeOption,
} from "../arguments.js";
import { checkedPoint, type ReadPlan, readOptionNames, readPlan } from "../consume-plan.js";
import type { OffsetQuery } from "../offsets.js";
import type { AssignorName, GroupConsumeOptions, GroupHooks, OutOfRange } from "../options.js";
import { type Assignor, assignors } from "./assignors.js";

/** A group consumer's options, checked and with their defaults. */
export interface GroupPlan extends ReadPlan {
  readonly groupId: string;
  readonly topics: readonly string[];
  readonly from: OffsetQuery | number;
  readonly outOfRange: OutOfRange;
  readonly autoCommit: boolean;
  readonly commitIntervalMs: number;
  readonly instanceId: string | undefined;
  readonly clientId: string;
  readonly sessionTimeoutMs: number;
  readonly rebalanceTimeoutMs: number;
  readonly assignors: readonly Assignor[];
  readonly hooks: GroupHooks;
}

const hookNames = ["onAssigned", "onRevoked", "onLost", "onReset", "onCommitFailed"] as const;
const assignorNames: readonly AssignorName[] = ["cooperative-sticky", "range", "roundrobin"];

export const groupOptionNames = [
  "outOfRange",
  "autoCommit",
  "commitIntervalMs",
  "instanceId",
  "clientId",
  "sessionTimeoutMs",
  "rebalanceTimeoutMs",
  "assignors",
  ...hookNames,
] as const;

export function groupPlan(
  topics: string | readonly string[],
  options: GroupConsumeOptions,
  retryTimeoutMs: number,
): GroupPlan {
  checkOptionNames(options, ["group", "from", ...readOptionNames, ...groupOptionNames]);
  checkGroupId(options.group);
  for (const name of hookNames) {
    if (options[name] !== undefined && typeof options[name] !== "function") {
      throw invalidOption(name, options[name], "a function");
    }
  }
  return {
    ...readPlan(options, retryTimeoutMs),
    groupId: options.group,
    topics: topicsIn(topics),
    from: checkedPoint("from", options.from ?? "earliest"),
    outOfRange: oneOfOption("outOfRange", options.outOfRange, "earliest", ["earliest", "latest", "fail"]),
    autoCommit: flagOption("autoCommit", options.autoCommit, true),
    commitIntervalMs: wholeOption("commitIntervalMs", options.commitIntervalMs, 1000),
    instanceId: textOption("instanceId", options.instanceId),
    clientId: textOption("clientId", options.clientId) ?? "tidemark",
    sessionTimeoutMs: wholeOption("sessionTimeoutMs", options.sessionTimeoutMs, 10_000),
    rebalanceTimeoutMs: wholeOption("rebalanceTimeoutMs", options.rebalanceTimeoutMs, 60_000),
    assignors: assignorsIn(options.assignors ?? assignorNames),
    hooks: { ...options },
  };
}

export function checkGroupId(groupId: string): void {
  if (typeof groupId === "string" && groupId !== "") return;
  throw new TidemarkError("INVALID_GROUP_ID", `The group is ${shown(groupId)}; it must be a non-empty string.`);
}

function topicsIn(topics: string | readonly string[]): string[] {
  const names: readonly string[] = Array.isArray(topics) ? topics : [topics];
  if (names.length === 0) throw invalid("The list of topics", topics, "a name, or an array of at least one");
  for (const name of names) checkTopicName(name);
  return [...new Set(names)].sort();
}

function textOption(name: string, value: string | undefined): string | undefined {
  if (value === undefined || (typeof value === "string" && value !== "")) return value;
  throw invalidOption(name, value, "a non-empty string");
}

function assignorsIn(names: readonly AssignorName[]): Assignor[] {
  if (!Array.isArray(names) || names.length === 0) {
    throw invalidOption("assignors", names, `an array of one or more of ${assignorNames.map(shown).join(", ")}`);
  }
  return [...new Set<AssignorName>(names)].map(
    (name) => assignors[oneOfOption("assignors[]", name, "range", assignorNames)],
  );
}
