import type { Timer } from "../../src/platform/clock.js";

/** Something that can hold its events back: a paused or dead process. */
export interface EventOwner {
  /** False if the event must not run now. The owner may keep it and queue it again later. */
  admits(event: SimEvent): boolean;
}

export class SimEvent implements Timer {
  constructor(
    readonly atMs: number,
    readonly sequence: number,
    public callback: (() => void) | undefined,
    readonly owner: EventOwner | undefined,
  ) {}

  cancel(): void {
    this.callback = undefined;
  }
}

function precedes(a: SimEvent, b: SimEvent): boolean {
  return a.atMs < b.atMs || (a.atMs === b.atMs && a.sequence < b.sequence);
}

/** A binary heap by time, then by order of creation. */
export class EventQueue {
  readonly #heap: SimEvent[] = [];

  push(event: SimEvent): void {
    const heap = this.#heap;
    let index = heap.length;
    while (index > 0) {
      const parent = heap[(index - 1) >> 1] as SimEvent;
      if (!precedes(event, parent)) break;
      heap[index] = parent;
      index = (index - 1) >> 1;
    }
    heap[index] = event;
  }

  pop(): SimEvent | undefined {
    const heap = this.#heap;
    const first = heap[0];
    const last = heap.pop();
    if (last === undefined || last === first) return first;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && precedes(heap[child + 1] as SimEvent, heap[child] as SimEvent)) child++;
      if (!precedes(heap[child] as SimEvent, last)) break;
      heap[index] = heap[child] as SimEvent;
      index = child;
    }
    heap[index] = last;
    return first;
  }
}
