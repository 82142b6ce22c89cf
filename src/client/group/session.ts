import type { Timer } from "../../platform/clock.js";
import { hasCode } from "../../platform/errors.js";
import type { MemberRef } from "../../platform/group-api.js";
import type { Cluster } from "../cluster.js";
import { type Deferred, deferred } from "../deferred.js";
import type { Coordinator } from "./coordinator.js";

interface SessionParts {
  readonly cluster: Cluster;
  readonly coordinator: Coordinator;
  readonly member: MemberRef;
  readonly sessionTimeoutMs: number;
  /** The group has gone on without this member, or may have: `error` is undefined if the coordinator fell silent. */
  readonly onLost: (error: unknown) => void;
}

const maxHeldMs = 3000;
/** During a rebalance, heartbeats are answered at once. */
const leastIntervalMs = 200;

/** A member's place in one generation, kept alive by heartbeats until the next generation takes over. */
export class Session {
  readonly member: MemberRef;
  readonly #parts: SessionParts;
  readonly #ended = new AbortController();
  readonly #outdated: Deferred = deferred();
  #current = true;
  #rejoining = false;
  #lease: Timer | undefined;
  #pause: Timer | undefined;

  constructor(parts: SessionParts) {
    this.#parts = parts;
    this.member = parts.member;
    this.#renewFrom(parts.cluster.clock.nowMs());
    void this.#beat();
  }

  /** No rebalance is known to be due. */
  get current(): boolean {
    return this.#current;
  }

  get ended(): boolean {
    return this.#ended.signal.aborted;
  }

  /** Resolves when the member should join again. */
  get outdated(): Promise<void> {
    return this.#outdated.promise;
  }

  outdate(): void {
    this.#current = false;
    this.#outdated.resolve();
  }

  /** From now on, a later generation at the coordinator is this member's own doing. */
  rejoining(): void {
    this.#rejoining = true;
  }

  end(): void {
    this.#ended.abort("ended");
    this.#lease?.cancel();
    this.#pause?.cancel();
    this.outdate();
  }

  async #beat(): Promise<void> {
    const { cluster, coordinator, member, sessionTimeoutMs, onLost } = this.#parts;
    const { clock } = cluster;
    // The lease runs from the sending of the last heartbeat that was answered, so it has to outlast two of them.
    const maxWaitMs = Math.ceil(Math.min(sessionTimeoutMs / 5, maxHeldMs));
    const patienceMs = Number.POSITIVE_INFINITY;
    let sentMs = clock.nowMs();
    let attempts = 0;
    try {
      await coordinator.call(
        { what: "Staying in", signal: this.#ended.signal, patienceMs, heldMs: maxWaitMs },
        (groups, signal) => {
          sentMs = clock.nowMs();
          // A failover has used up much of the lease, and a held answer could come too late to renew it.
          return groups.heartbeat({ ...member, maxWaitMs: attempts++ === 0 ? maxWaitMs : 0 }, signal);
        },
      );
    } catch (error) {
      if (this.ended) return;
      const alive = hasCode(error, "REBALANCE_IN_PROGRESS") || (this.#rejoining && hasCode(error, "STALE_GENERATION"));
      if (!alive) return onLost(error);
      this.outdate();
    }
    if (this.ended) return;
    this.#renewFrom(sentMs);
    const pauseMs = sentMs + Math.min(leastIntervalMs, maxWaitMs) - clock.nowMs();
    this.#pause = clock.after(Math.max(pauseMs, 0), () => void this.#beat());
  }

  #renewFrom(sentMs: number): void {
    const { cluster, sessionTimeoutMs, onLost } = this.#parts;
    this.#lease?.cancel();
    const leftMs = sentMs + sessionTimeoutMs - cluster.clock.nowMs();
    this.#lease = cluster.clock.after(Math.max(leftMs, 0), () => onLost(undefined));
  }
}
