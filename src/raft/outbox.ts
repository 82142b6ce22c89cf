import { assert, defined } from "../platform/assert.js";
import type { DurableState, Message } from "./types.js";

/** Holds each message back until the state that it speaks for is on disk. One write is under way at a time. */
export class Outbox {
  readonly #maxHeld: number;
  #ready: Message[] = [];
  /** The write under way, with the messages that wait for it. */
  #writing: { readonly state: DurableState; readonly held: Message[]; ticks: number } | undefined;
  /** The messages that wait for the write after that. Undefined if nothing has changed since. */
  #heldForNext: Message[] | undefined;

  constructor(maxHeld: number) {
    this.#maxHeld = maxHeld;
  }

  get isDurable(): boolean {
    return this.#writing === undefined && this.#heldForNext === undefined;
  }

  /** How long the write under way has taken. */
  get stalledTicks(): number {
    return this.#writing?.ticks ?? 0;
  }

  tick(): void {
    if (this.#writing) this.#writing.ticks++;
  }

  stateChanged(): void {
    this.#heldForNext ??= [];
  }

  /** For a message that promises nothing about this node's disk. */
  sendNow(message: Message): void {
    this.#ready.push(message);
  }

  sendWhenDurable(message: Message): void {
    const held = this.#heldForNext ?? this.#writing?.held;
    if (!held) this.#ready.push(message);
    else if (held.length < this.#maxHeld) held.push(message);
  }

  takeMessages(): Message[] {
    const messages = this.#ready;
    this.#ready = [];
    return messages;
  }

  get isWriteDue(): boolean {
    return this.#writing === undefined && this.#heldForNext !== undefined;
  }

  beginWrite(state: DurableState): void {
    assert(this.isWriteDue, "no Raft write is due");
    this.#writing = { state, held: this.#heldForNext ?? [], ticks: 0 };
    this.#heldForNext = undefined;
  }

  /** Returns the state that is now on disk. */
  endWrite(): DurableState {
    const { state, held } = defined(this.#writing, "the Raft write under way");
    this.#writing = undefined;
    this.#ready.push(...held);
    return state;
  }
}
