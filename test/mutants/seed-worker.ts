// Runs inside a copy of the source: `seed-worker.ts FIRST COUNT` prints a line of JSON for each seed that fails.
import { runSeed } from "../sim/run-seed.js";
import { judge, type SeedFailure } from "./verdict.js";

const [firstSeed = 1, count = 1] = process.argv.slice(2).map(Number);
for (let seed = firstSeed; seed < firstSeed + count; seed++) {
  const { failure } = await runSeed(seed);
  if (failure === undefined) continue;
  const text = `${failure.message}\n${failure.stack}`;
  console.log(JSON.stringify({ seed, text } satisfies SeedFailure));
  // The product's own alarms say nothing of the checker, so the search goes on past them.
  if (judge(text).by === "checker") break;
}
