import { expect, test } from "vitest";
import { runSeed } from "./run-seed.js";

const fixedSeeds = Array.from({ length: 15 }, (_, index) => index + 1);

/** Each of these once exposed a bug. */
const onceFailed = [14, 110, 484, 609, 847, 20198];

test.each([...new Set([...fixedSeeds, ...onceFailed])])("seed %i holds", async (seed) => {
  const { failure, totals } = await runSeed(seed);
  expect(failure, `Replay: npm run sim -- --seeds 1 --first-seed ${seed} --trace`).toBeUndefined();
  expect(totals.acknowledged).toBeGreaterThan(0);
});

test("a seed replays exactly, whatever ran before it and however much is traced", async () => {
  const first = await runSeed(1);
  const other = await runSeed(2);
  const again = await runSeed(1, { verbose: true });
  expect(again.digest).toBe(first.digest);
  expect(other.digest).not.toBe(first.digest);
});
