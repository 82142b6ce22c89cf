import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { handlers } from "../../../src/api/kafka/handlers.js";
import { defaultLimits } from "../../../src/api/kafka/limits.js";

const page = readFileSync(new URL("../../../docs/kafka.md", import.meta.url), "utf8");

/** The cells of a section's table, less its heading. */
function tableIn(section: string): string[][] {
  const text = page.split("\n## ").find((each) => each.startsWith(`${section}\n`)) ?? "";
  const rows = text.split("\n").filter((line) => line.startsWith("| "));
  return rows.slice(1).map((row) => row.slice(2, -2).split(" | "));
}

test("docs/kafka.md lists exactly the APIs and versions that are advertised", () => {
  const advertised = handlers.map(({ api }) => [`${api.key}`, api.name, [...new Set(api.versions)].join(" to ")]);
  expect(tableIn("APIs")).toEqual(advertised);
});

test("docs/kafka.md states every limit, in the order of the code", () => {
  const units: Record<string, number> = { "": 1, KiB: 1024, MiB: 1024 * 1024, s: 1000 };
  const stated = tableIn("Limits").map(([, limit = ""]) => {
    const [count, unit = ""] = limit.split(" ");
    return Number(count) * (units[unit] ?? Number.NaN);
  });
  expect(stated).toEqual(Object.values(defaultLimits));
});
