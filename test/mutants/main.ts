import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { Command, InvalidArgumentError } from "commander";
import { wholeNumber } from "../support/whole-number.js";
import { mutants } from "./catalogue.js";
import type { Mutant } from "./mutant.js";
import { SourceCopy } from "./source-copy.js";
import { Trial } from "./trial.js";
import { formatTable, type Outcome, rulesBySeeds, shortcomings } from "./verdict.js";

interface Options {
  readonly only?: readonly Mutant[];
  readonly seeds: number;
  readonly jobs: number;
}

function named(text: string): Mutant[] {
  const names = text.split(",");
  const unknown = names.find((name) => !mutants.some((mutant) => mutant.name === name));
  if (unknown !== undefined) throw new InvalidArgumentError(`No mutant is called "${unknown}"; --help lists them.`);
  return mutants.filter(({ name }) => names.includes(name));
}

function parseOptions(): Options {
  const list = mutants.map(({ name, rule, description }) => `  ${name} (rule ${rule})\n      ${description}`);
  return new Command("npm run mutants --")
    .description("Puts deliberate bugs into a copy of the source, one at a time, and reports what catches each.")
    .option("--only <names>", "these mutants, separated by commas", named)
    .option("--seeds <count>", "how many seeds to try on each, before the scenarios", wholeNumber(0), 200)
    .option("--jobs <count>", "how many mutants to try at once", wholeNumber(1), 1)
    .addHelpText("after", `\nMutants:\n${list.join("\n")}`)
    .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2))
    .parse()
    .opts<Options>();
}

async function tryAll(
  { only = mutants, seeds, jobs }: Options,
  folder: string,
  signal: AbortSignal,
): Promise<Outcome[]> {
  const root = fileURLToPath(new URL("../..", import.meta.url));
  // The other copies come from this one, so that editing the project meanwhile cannot set them apart.
  const untouched = new SourceCopy({ from: root, to: join(folder, "untouched"), signal });
  const outcomes: Outcome[] = [];
  const queue = only.entries();
  const work = async (job: number): Promise<void> => {
    const mutated = new SourceCopy({ from: untouched.path, to: join(folder, `job-${job}`), signal });
    const trial = new Trial({ mutated, untouched, seeds });
    for (const [index, mutant] of queue) {
      const outcome = await trial.run(mutant);
      if (signal.aborted) return;
      outcomes[index] = outcome;
      const { caught, problem = "survived" } = outcome;
      console.error(`${mutant.name}: ${caught ? `${caught.stage} ${caught.where}\n  ${caught.evidence}` : problem}`);
    }
  };
  await Promise.all(Array.from({ length: Math.min(jobs, only.length) }, (_, job) => work(job)));
  return outcomes;
}

function report(outcomes: readonly Outcome[]): boolean {
  const rules = rulesBySeeds(outcomes);
  const caught = outcomes.filter((outcome) => outcome.caught !== undefined);
  console.log(`\n${formatTable(outcomes)}\n\nCaught ${caught.length} of ${outcomes.length} mutants.`);
  console.log(`Rules that fell to the checker in random seeds alone: ${rules.length} (${rules.join(", ")}).`);
  const failures = shortcomings(outcomes, { whole: outcomes.length === mutants.length });
  for (const failure of failures) console.log(failure);
  return failures.length === 0;
}

const options = parseOptions();
const interruption = new AbortController();
for (const name of ["SIGINT", "SIGTERM"]) process.on(name, () => interruption.abort());
const folder = mkdtempSync(join(tmpdir(), "tidemark-mutants-"));
try {
  const outcomes = await tryAll(options, folder, interruption.signal);
  process.exitCode = !interruption.signal.aborted && report(outcomes) ? 0 : 1;
} finally {
  rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
}
