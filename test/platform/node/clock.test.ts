import { expect, onTestFinished, test, vi } from "vitest";
import { nodeClock } from "../../../src/platform/node/clock.js";

test("a delay beyond Node's 24.8 days runs when due, unless cancelled on the way", () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const ran: string[] = [];
  nodeClock.after(2 ** 32, () => ran.push("kept"));
  const cancelled = nodeClock.after(2 ** 32, () => ran.push("cancelled"));
  vi.advanceTimersByTime(2 ** 32 - 1);
  expect(ran).toEqual([]);
  cancelled.cancel();
  vi.advanceTimersByTime(1);
  expect(ran).toEqual(["kept"]);
});
