import type { ClusterMetadata } from "../platform/broker-api.js";
import type { Clock, Timer } from "../platform/clock.js";
import { TidemarkError } from "../platform/errors.js";
import type { ClusterView } from "./cluster-view.js";
import type { Connections } from "./connections.js";

export interface Sighting {
  readonly address: string;
  readonly metadata: ClusterMetadata;
}

/** No address could even be dialled, as opposed to brokers that are up and not ready. */
export class UnreachableError extends TidemarkError {}

interface DiscoveryParts {
  readonly clock: Clock;
  readonly connections: Connections;
  readonly view: ClusterView;
  readonly bootstrap: readonly string[];
  readonly requestTimeoutMs: number;
}

/** How long a survey that has one answer waits for the brokers that are silent. */
const surveyGraceMs = 300;

/** Asks brokers for metadata and feeds the view. No one broker, frozen or trailing, can hold it up. */
export class Discovery {
  readonly #parts: DiscoveryParts;
  /** Addresses that still owe the answer to a poll. */
  readonly #polled = new Set<string>();
  #turn = 0;
  #lastPollMs: number;

  constructor(parts: DiscoveryParts) {
    this.#parts = parts;
    this.#lastPollMs = parts.clock.nowMs();
  }

  /** Everyone who is stuck calls this at each retry and shares the polls: one starts only if none is that recent. */
  poll(maxAgeMs: number): void {
    const nowMs = this.#parts.clock.nowMs();
    if (nowMs - this.#lastPollMs < maxAgeMs) return;
    this.#lastPollMs = nowMs;
    this.#pollNext(this.#addresses().length);
  }

  /** `topics` undefined asks for all of them. */
  async ask(address: string, topics: readonly string[] | undefined): Promise<Sighting> {
    const { connections, view, requestTimeoutMs } = this.#parts;
    const metadata = await connections.call(address, requestTimeoutMs, (broker) => broker.metadata({ topics }));
    view.merge(metadata, topics ?? view.topicNames());
    return { address, metadata };
  }

  /** Asks every broker at once and gives the newest answer, or the first at which `enough` holds. */
  survey(topics: readonly string[] | undefined, enough: () => boolean = () => false): Promise<Sighting> {
    const { clock, view } = this.#parts;
    return new Promise((resolve, reject) => {
      const silent = new Set(this.#addresses());
      const answered = new Set<number>();
      const failures: TidemarkError[] = [];
      let best: Sighting | undefined;
      let grace: Timer | undefined;

      const settleIfHeard = (): void => {
        if (best === undefined) {
          if (silent.size === 0) reject(nobodyAnswered(failures));
          return;
        }
        const awaited = view.brokers.some(
          ({ nodeId, state, grpc }) => state !== "fenced" && silent.has(grpc) && !answered.has(nodeId),
        );
        if (awaited && !enough()) {
          grace ??= clock.after(surveyGraceMs, () => best && resolve(best));
          return;
        }
        grace?.cancel();
        resolve(best);
      };

      for (const address of [...silent]) {
        this.ask(address, topics)
          .then(
            (sighting) => {
              answered.add(sighting.metadata.nodeId);
              if (best === undefined || isBetter(sighting.metadata, best.metadata)) best = sighting;
            },
            (error: unknown) => {
              if (!(error instanceof TidemarkError)) throw error;
              failures.push(error);
            },
          )
          .then(() => {
            silent.delete(address);
            settleIfHeard();
          }, reject);
      }
    });
  }

  #pollNext(triesLeft: number): void {
    const addresses = this.#addresses();
    for (let left = triesLeft; left > 0; left--) {
      const address = addresses[this.#turn++ % addresses.length];
      if (address === undefined || this.#polled.has(address)) continue;
      this.#polled.add(address);
      this.ask(address, this.#parts.view.topicNames()).then(
        () => this.#polled.delete(address),
        (error: unknown) => {
          if (!(error instanceof TidemarkError)) throw error;
          this.#polled.delete(address);
          this.#pollNext(left - 1);
        },
      );
      return;
    }
  }

  /** The bootstrap addresses stay, for the day when every advertised one has changed. */
  #addresses(): string[] {
    return [...new Set([...this.#parts.view.brokers.map((broker) => broker.grpc), ...this.#parts.bootstrap])];
  }
}

/** Among equals the controller wins, which saves a change that is sent to it one hop. */
function isBetter(answer: ClusterMetadata, best: ClusterMetadata): boolean {
  return answer.revision > best.revision || (answer.revision === best.revision && answer.nodeId === answer.controller);
}

function nobodyAnswered(failures: readonly TidemarkError[]): TidemarkError {
  const reasons = [...new Set(failures.map((failure) => failure.reason))].sort().join(" ");
  const noneListens = failures.every((failure) => failure.code === "UNAVAILABLE" && failure.cause !== undefined);
  return new (noneListens ? UnreachableError : TidemarkError)("UNAVAILABLE", reasons);
}
