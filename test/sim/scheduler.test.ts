import { expect, test } from "vitest";
import { Scheduler, SimProcess } from "./scheduler.js";

test("all microtasks of one event run before the next event", async () => {
  const scheduler = new Scheduler();
  const order: string[] = [];
  scheduler.after(5, async () => {
    for (let turn = 0; turn < 100; turn++) await turn;
    order.push("first");
  });
  scheduler.after(5, () => order.push("second"));
  await scheduler.sleep(86_400_000);
  expect(order).toEqual(["first", "second"]);
});

test("an exception or an unhandled rejection ends the run", async () => {
  const throwing = (): never => {
    throw new Error("bug");
  };
  for (const event of [throwing, async () => throwing()]) {
    const scheduler = new Scheduler();
    scheduler.after(1, event);
    await expect(scheduler.sleep(10)).rejects.toThrow("bug");
    expect(scheduler.nowMs).toBe(1);
  }
});

test("events that never let time pass are a livelock", async () => {
  const clock = new SimProcess(new Scheduler());
  const spin = (): void => clock.soon(spin);
  spin();
  await expect(clock.scheduler.sleep(1)).rejects.toThrow("Livelock");
});

test("a paused process gets its timers late and in order, and a dead one never", async () => {
  const scheduler = new Scheduler();
  const clock = new SimProcess(scheduler);
  const fired: string[] = [];
  for (const delayMs of [20, 10, 200]) clock.after(delayMs, () => fired.push(`${delayMs} at ${clock.nowMs()}`));
  clock.pause();
  await scheduler.sleep(100);
  clock.resume();
  await scheduler.sleep(1);
  clock.crash();
  await scheduler.sleep(1000);
  expect(fired).toEqual(["10 at 100", "20 at 100"]);
});
