import type { Random } from "../platform/random.js";
import { maxElectionTicks, minElectionTicks } from "./limits.js";

/** Enough for the node ahead in rank to ask for votes first. */
const staggerMs = 25;
const firstRetryMs = 15;
const retryGrowth = 1.5;
const maxQuickTries = 8;

/**
 * When to campaign. Silence is counted in coarse ticks. When there is reason to think that nobody leads, a short
 * series of quick tries runs on a finer timer, which the core's owner sets on request.
 */
export class ElectionTimer {
  readonly #random: Random;
  #elapsedTicks = 0;
  #timeoutTicks = maxElectionTicks;
  #quickTries = 0;
  #isRetryWanted = false;
  #requestedDelayMs: number | undefined;

  constructor(random: Random) {
    this.#random = random;
    this.restart();
  }

  /** Whether the last restart is too recent for any other follower of the same leader to have timed out. */
  get isFresh(): boolean {
    return this.#elapsedTicks < minElectionTicks - 1;
  }

  /** Starts a new timeout and ends any quick tries. */
  restart(): void {
    this.#elapsedTicks = 0;
    const choices = maxElectionTicks - minElectionTicks + 1;
    this.#timeoutTicks = minElectionTicks + Math.floor(this.#random.fraction() * choices);
    this.#quickTries = 0;
    this.#isRetryWanted = false;
  }

  /** Returns whether the timeout has passed. */
  tick(): boolean {
    return ++this.#elapsedTicks >= this.#timeoutTicks;
  }

  /** Starts a series of quick tries, later for a higher rank so that the vote rarely splits. */
  hurry(rank: number): void {
    this.#quickTries = 0;
    this.#request(rank * staggerMs);
  }

  /** Asks for one more quick try, unless the series is used up. The growing, random wait breaks ties on slow links. */
  retrySoon(): void {
    if (this.#quickTries >= maxQuickTries) return;
    this.#request(Math.round(firstRetryMs * (1 + this.#random.fraction()) * retryGrowth ** this.#quickTries++));
  }

  takeRequestedDelayMs(): number | undefined {
    const delayMs = this.#requestedDelayMs;
    this.#requestedDelayMs = undefined;
    return delayMs;
  }

  /** The requested delay has passed. Returns whether the try is still wanted. */
  takeRetry(): boolean {
    const isWanted = this.#isRetryWanted;
    this.#isRetryWanted = false;
    return isWanted;
  }

  #request(delayMs: number): void {
    this.#isRetryWanted = true;
    this.#requestedDelayMs = delayMs;
  }
}
