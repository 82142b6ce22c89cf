import { setTimeout as delay } from "node:timers/promises";
import type { Producer } from "../../src/client/index.js";

export interface StreamResult {
  readonly acknowledgedBeforeKill: number;
  readonly inFlightAtKill: number;
  /** The longest time without an acknowledgement, from the kill on. */
  readonly pauseMs: number;
  /** Lines that were acknowledged at an offset other than their place in the input. */
  readonly misplaced: number;
}

// A small file would be written before a kill could land, so it is spread over about a second.
const slices = 200;
const sliceIntervalMs = 5;
const maxSliceLines = 2000;

/** Sends the lines in a steady stream. A third of the way in, with writes unanswered, it calls `kill` and carries on. */
export async function streamThroughKill(
  producer: Producer,
  topic: string,
  lines: readonly Buffer[],
  kill: () => Promise<void>,
): Promise<StreamResult> {
  const sliceLines = Math.min(Math.ceil(lines.length / slices), maxSliceLines);
  const killAt = Math.floor(lines.length / sliceLines / 3) * sliceLines;
  const result = { acknowledgedBeforeKill: 0, inFlightAtKill: 0, pauseMs: 0, misplaced: 0 };
  const pending: Promise<unknown>[] = [];
  const failures: unknown[] = [];
  const track = (work: Promise<void>) => pending.push(work.catch((error) => failures.push(error)));
  let acknowledged = 0;
  let quietSinceMs: number | undefined;

  const send = async (first: number): Promise<void> => {
    const records = lines.slice(first, first + sliceLines).map((value) => ({ value }));
    const deliveries = await producer.sendMany(topic, records);
    acknowledged += deliveries.length;
    result.misplaced += deliveries.filter(({ offset }, index) => offset !== first + index).length;
    if (quietSinceMs === undefined) return;
    result.pauseMs = Math.max(result.pauseMs, performance.now() - quietSinceMs);
    quietSinceMs = performance.now();
  };

  for (let first = 0; first < lines.length && failures.length === 0; first += sliceLines) {
    // Some lines must be acknowledged before the kill, or there would be nothing to lose.
    if (first === killAt) await pending[0];
    await producer.ready();
    track(send(first));
    if (first === killAt) {
      result.acknowledgedBeforeKill = acknowledged;
      result.inFlightAtKill = Math.min(first + sliceLines, lines.length) - acknowledged;
      quietSinceMs = performance.now();
      track(kill());
    }
    await delay(sliceIntervalMs);
  }
  await Promise.all(pending);
  if (failures.length > 0) throw failures[0];
  return result;
}
