import { afterEach, expect, test, vi } from "vitest";
import { attempts } from "../../../../src/api/kafka/admin/items.js";
import { kafkaErrors } from "../../../../src/api/kafka/error-codes.js";
import type { RequestContext } from "../../../../src/api/kafka/handler.js";

afterEach(() => vi.useRealTimers());

/** A request of 100 items, each of which takes a minute. */
function slowRequest(timeoutMs: number, signal = new AbortController().signal) {
  vi.useFakeTimers();
  const attempt = attempts({ signal, clock: { nowMs: () => Date.now() } } as RequestContext, { timeoutMs });
  const progress = { begun: 0 };
  const work = (): Promise<object> => {
    progress.begun++;
    return new Promise((resolve) => setTimeout(resolve, 60_000, { errorCode: 0 }));
  };
  return { progress, results: Promise.all(Array.from({ length: 100 }, () => attempt(work))) };
}

test("sixteen items run at once, and those not begun in the client's time are left undone", async () => {
  const { progress, results } = slowRequest(90_000);

  await vi.advanceTimersByTimeAsync(1);
  expect(progress.begun).toBe(16);
  await vi.runAllTimersAsync();

  expect(progress.begun).toBe(32);
  expect((await results).slice(31, 33)).toMatchObject([{ errorCode: 0 }, { errorCode: kafkaErrors.REQUEST_TIMED_OUT }]);
});

test("no item is begun for a client that has gone", async () => {
  const connection = new AbortController();
  const { progress } = slowRequest(3_600_000, connection.signal);

  await vi.advanceTimersByTimeAsync(1);
  connection.abort();
  await vi.runAllTimersAsync();

  expect(progress.begun).toBe(16);
});
