import { zeroUuid } from "../../../src/api/kafka/codec/types.js";

/** An answer as its leaves, each under a path such as `topics[orders].errorCode`. */
export type Leaves = Map<string, string>;

/** Text for people, which no client acts on. */
const prose = new Set(["errorMessage", "batchIndexErrorMessage"]);
/** What each cluster chooses for itself. It still counts whether there is one. */
const chosen = new Set(["topicId", "clusterId", "port", "producerId", "documentation"]);
const absent: readonly unknown[] = [null, "", -1, zeroUuid];
/** Kafka answers in the order of its hash tables, so an element is known by these fields and not by its place. */
const identities = [
  "name",
  "topic",
  "resourceName",
  "key",
  "groupId",
  "memberId",
  "apiKey",
  "partitionIndex",
  "partitionId",
  "partition",
  "index",
];

/** `alias` replaces what differs from run to run inside a string. */
export function leavesOf(answer: unknown, alias: (text: string) => string): Leaves {
  const leaves: Leaves = new Map();
  const visit = (value: unknown, path: string): void => {
    if (Buffer.isBuffer(value)) leaves.set(path, `0x${value.toString("hex")}`);
    else if (Array.isArray(value)) visitList(value, path);
    else if (typeof value === "object" && value !== null) visitFields(value, path);
    else leaves.set(path, typeof value === "string" ? JSON.stringify(alias(value)) : String(value));
  };
  const visitFields = (fields: object, path: string): void => {
    for (const [name, value] of Object.entries(fields)) {
      if (prose.has(name)) continue;
      visit(chosen.has(name) && !absent.includes(value) ? "*" : value, path === "" ? name : `${path}.${name}`);
    }
  };
  const visitList = (items: readonly unknown[], path: string): void => {
    leaves.set(path, "a list");
    for (const [n, item] of items.entries()) {
      let place = `${path}[${alias(String(identityOf(item) ?? n))}]`;
      while (leaves.has(place)) place += "'";
      leaves.set(place, "present");
      visit(item, place);
    }
  };
  visit(answer, "");
  return leaves;
}

function identityOf(item: unknown): unknown {
  if (typeof item !== "object" || item === null) return undefined;
  return identities.map((name) => Reflect.get(item, name)).find((value) => value !== undefined);
}

/**
 * A line for each leaf that differs. Of a part that only one side has, only its top is reported, and of a part whose
 * error code differs, only that.
 */
export function differences(kafka: Leaves, tidemark: Leaves): string[] {
  const lines: string[] = [];
  const lopsided: string[] = [];
  const codes = [...kafka.keys()].filter(
    (path) => /(^|\.)errorCode$/.test(path) && tidemark.has(path) && kafka.get(path) !== tidemark.get(path),
  );
  for (const path of new Set([...kafka.keys(), ...tidemark.keys()])) {
    const [theirs = "absent", ours = "absent"] = [kafka.get(path), tidemark.get(path)];
    if (theirs === ours || lopsided.some((top) => path.startsWith(`${top}.`) || path.startsWith(`${top}[`))) continue;
    if (codes.some((code) => code !== path && path.startsWith(code.slice(0, -"errorCode".length)))) continue;
    lopsided.push(path);
    lines.push(`${path}: Kafka ${theirs}, Tidemark ${ours}`);
  }
  return lines;
}
