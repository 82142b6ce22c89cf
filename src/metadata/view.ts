import type { Clock } from "../platform/clock.js";
import { ClusterImage, type ImageDelta } from "./image.js";
import type { MetadataStore } from "./store.js";

/** Keeps an image current with a store, and lets the broker's parts wait for what they need to see in it. */
export class MetadataView {
  readonly image = new ClusterImage();
  readonly #clock: Clock;
  readonly #listeners = new Set<(delta: ImageDelta) => void>();

  constructor(store: MetadataStore, clock: Clock) {
    this.#clock = clock;
    store.watch((change) => {
      const delta = this.image.apply(change);
      for (const listener of [...this.#listeners]) listener(delta);
    });
  }

  /** Listeners are called in the order in which they were added. */
  onChange(listener: (delta: ImageDelta) => void): void {
    this.#listeners.add(listener);
  }

  /** Resolves to whether the image reached `revision` in time. */
  reach({ revision, timeoutMs }: { revision: number; timeoutMs: number }): Promise<boolean> {
    if (this.image.revision >= revision) return Promise.resolve(true);
    return new Promise((resolve) => {
      const finish = (reached: boolean): void => {
        timer.cancel();
        this.#listeners.delete(listener);
        resolve(reached);
      };
      const listener = (): void => {
        if (this.image.revision >= revision) finish(true);
      };
      const timer = this.#clock.after(timeoutMs, () => finish(false));
      this.#listeners.add(listener);
    });
  }
}
