import { TidemarkError } from "../platform/errors.js";
import { formatBytes } from "../platform/units.js";
import { type Deferred, deferred } from "./deferred.js";
import type { ProducerSettings } from "./producer-settings.js";

/** Counts the bytes of a producer's records that have no outcome yet. */
export class SendBuffer {
  readonly #settings: ProducerSettings;
  readonly #onBusy: (busy: boolean) => void;
  #bytes = 0;
  #room: Deferred | undefined;

  /** `onBusy` hears when the buffer stops being empty, and when it is empty again. */
  constructor(settings: ProducerSettings, onBusy: (busy: boolean) => void) {
    this.#settings = settings;
    this.#onBusy = onBusy;
  }

  get bytes(): number {
    return this.#bytes;
  }

  get full(): boolean {
    return this.#bytes >= this.#settings.bufferBytes;
  }

  take(bytes: number): void {
    const { maxBufferBytes } = this.#settings;
    if (this.#bytes + bytes > maxBufferBytes) {
      const reason = `The producer holds ${formatBytes(this.#bytes)} that are not yet acknowledged, and ${formatBytes(bytes)} more would pass its limit of ${formatBytes(maxBufferBytes)}. Await producer.ready() between sends, or raise maxBufferBytes.`;
      throw new TidemarkError("BUFFER_FULL", reason);
    }
    if (this.#bytes === 0) this.#onBusy(true);
    this.#bytes += bytes;
  }

  release(bytes: number): void {
    this.#bytes -= bytes;
    if (this.#bytes === 0) this.#onBusy(false);
    if (this.full) return;
    this.#room?.resolve();
    this.#room = undefined;
  }

  whenRoom(): Promise<void> {
    if (!this.full) return Promise.resolve();
    this.#room ??= deferred();
    return this.#room.promise;
  }
}
