import { properties } from "../sim/checker/violation.js";
import { type Mutant, safetyRules } from "./mutant.js";

export const leastRulesBySeeds = 9;

export interface SeedFailure {
  readonly seed: number;
  /** The message, and then the stack. */
  readonly text: string;
}

/** Who noticed: the independent checker, the product itself, or a test's expectation. A `crash` is no catch. */
export interface Judgement {
  readonly by: "checker" | "product" | "test" | "crash";
  readonly what: string;
}

export interface Catch extends Judgement {
  readonly stage: "seed" | "scenario" | "unit test";
  /** The seed, or the name of the test. */
  readonly where: string;
  readonly evidence: string;
}

export interface Outcome {
  readonly mutant: Mutant;
  /** Undefined if it survived, or if there is a `problem`. */
  readonly caught?: Catch | undefined;
  /** Why the trial proves nothing. */
  readonly problem?: string;
}

/** Reads the text of a failure. */
export function judge(text: string): Judgement {
  const firstLine = text.split("\n", 1)[0] ?? "";
  // Such an error shows a badly written mutant, and nothing about the rule that it was meant to break.
  if (/^(Type|Reference|Syntax)Error\b/m.test(text)) return { by: "crash", what: firstLine };
  const invariant = /^InvariantError: (.*)/m.exec(text)?.[1];
  if (invariant !== undefined) return { by: "product", what: invariant };
  const property = /^(?:Violation: )?([a-z-]+): /.exec(firstLine)?.[1] ?? "";
  if (property === "unexpected-error") return { by: "product", what: property };
  if (Object.hasOwn(properties, property)) return { by: "checker", what: property };
  return /^TidemarkError\b/m.test(text) ? { by: "product", what: "an error" } : { by: "test", what: "an expectation" };
}

/** The rules with a mutant that the checker caught in a random seed. */
export function rulesBySeeds(outcomes: readonly Outcome[]): number[] {
  const fallen = outcomes.filter(({ caught }) => caught?.stage === "seed" && caught.by === "checker");
  return safetyRules.filter((rule) => fallen.some(({ mutant }) => mutant.rule === rule));
}

/** Why the run fails, if it does. Only a run of the `whole` catalogue is held to a number of rules. */
export function shortcomings(outcomes: readonly Outcome[], { whole }: { whole: boolean }): string[] {
  const found = outcomes
    .filter(({ caught }) => caught === undefined)
    .map(
      ({ mutant, problem }) => `${mutant.name} ${problem === undefined ? "survived." : `was not judged: ${problem}`}`,
    );
  const { length } = rulesBySeeds(outcomes);
  if (whole && length < leastRulesBySeeds) {
    found.push(`Only ${length} rules fell to random seeds, and ${leastRulesBySeeds} must.`);
  }
  return found;
}

/** As Markdown. */
export function formatTable(outcomes: readonly Outcome[]): string {
  const rows = outcomes.map(({ mutant, caught, problem }) => {
    const result = caught
      ? [`${caught.stage} ${caught.where}`, `${caught.by}: ${caught.what}`]
      : [problem === undefined ? "SURVIVED" : "NOT JUDGED", ""];
    return `| ${[mutant.rule, mutant.name, ...result].join(" | ")} |`;
  });
  return ["| Rule | Mutant | Caught in | By |", "|---|---|---|---|", ...rows].join("\n");
}
