import type { Segment } from "./segment.js";

const budgetBytes = 32 * 1024 * 1024;
const overheadBytes = 512;

/** Bounds the memory that the indexes of sealed segments take, across all logs. An active segment keeps its own. */
export class IndexCache {
  /** What each was charged, least recently used first. */
  readonly #charges = new Map<Segment, number>();
  #bytes = 0;

  touch(segment: Segment): void {
    this.forget(segment);
    if (segment.index === undefined) return;
    const charge = segment.index.memoryBytes + overheadBytes;
    for (const oldest of this.#charges.keys()) {
      if (this.#bytes + charge <= budgetBytes) break;
      this.forget(oldest);
      oldest.index = undefined;
    }
    this.#charges.set(segment, charge);
    this.#bytes += charge;
  }

  forget(segment: Segment): void {
    this.#bytes -= this.#charges.get(segment) ?? 0;
    this.#charges.delete(segment);
  }
}
