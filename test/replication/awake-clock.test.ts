import { expect, test } from "vitest";
import { AwakeClock } from "../../src/replication/awake-clock.js";

test("a pause counts for two ticks at most, also before the next tick has noticed it", () => {
  let nowMs = 0;
  const awake = new AwakeClock({ nowMs: () => nowMs }, 100);
  nowMs = 100;
  awake.tick();
  expect(awake.nowMs()).toBe(100);

  nowMs = 60_000;
  expect(awake.nowMs()).toBe(300);
  awake.tick();
  nowMs += 50;
  expect(awake.nowMs()).toBe(350);
});
