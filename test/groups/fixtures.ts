import { type Applicant, Group, type GroupEvent, type GroupSnapshot, newGroup } from "../../src/groups/group.js";
import type { MemberProfile } from "../../src/groups/member.js";
import { TidemarkError } from "../../src/platform/errors.js";
import type { Joined } from "../../src/platform/group-api.js";
import { encodeSubscription } from "../../src/records/consumer-protocol.js";

export const sessionMs = 1000;
export const rebalanceMs = 5000;

export function offering(names: string[], metadata = encodeSubscription({ topics: ["orders"] })) {
  return { protocols: names.map((name) => ({ name, metadata })) };
}

export function profileOf(memberId: string, changes: Partial<MemberProfile> = {}): MemberProfile {
  const timeouts = { sessionTimeoutMs: sessionMs, rebalanceTimeoutMs: rebalanceMs };
  const client = { instanceId: undefined, clientId: "test", clientHost: "host" };
  return { memberId, ...client, ...timeouts, ...offering(["range"]), ...changes };
}

/** The code that `action` throws, or "ok". */
export function codeOf(action: () => unknown): string {
  try {
    action();
    return "ok";
  } catch (error) {
    if (error instanceof TidemarkError) return error.code;
    throw error;
  }
}

/** One group's state machine with a clock. It remembers the last answer that each member got. */
export class Bench {
  readonly group: Group;
  readonly events: GroupEvent[] = [];
  readonly joined = new Map<string, Joined>();
  readonly shares = new Map<string, string>();
  nowMs = 0;

  constructor({ snapshot = newGroup, initialDelayMs = 0 }: { snapshot?: GroupSnapshot; initialDelayMs?: number } = {}) {
    this.group = new Group({ groupId: "g", snapshot, initialDelayMs, nowMs: 0 });
  }

  /** Such as "stable 2 a,b". */
  get summary(): string {
    const { state, generation, members } = this.group.snapshot();
    return `${state} ${generation} ${members.map(({ memberId }) => memberId)}`.trim();
  }

  /** A first join. */
  enter(memberId: string, changes: Partial<MemberProfile> = {}, protocolType = "consumer"): string {
    return this.#do(() =>
      this.group.join({ profile: profileOf(memberId, changes), protocolType, first: true }, this.nowMs),
    );
  }

  reserve(memberId: string): string {
    return this.#do(() => this.group.reserve(this.#applicant(memberId, {}), this.nowMs));
  }

  rejoin(memberId: string, changes: Partial<MemberProfile> = {}): string {
    return this.#do(() => this.group.join(this.#applicant(memberId, changes), this.nowMs));
  }

  sync(memberId: string, shares: Record<string, string> = {}): string {
    const assignments = Object.entries(shares).map(([id, share]) => ({ memberId: id, assignment: Buffer.from(share) }));
    return this.#do(() => this.group.sync({ ...this.#ref(memberId), assignments }, this.nowMs));
  }

  heartbeat(memberId: string, changes: { instanceId?: string; generation?: number } = {}): string {
    return this.#do(() => this.group.heartbeat({ ...this.#ref(memberId), ...changes }, this.nowMs));
  }

  commit(memberId: string, changes: { instanceId?: string; generation?: number } = {}): string {
    return this.#do(() => this.group.admitCommit({ ...this.#ref(memberId), ...changes }, this.nowMs));
  }

  leave(memberId: string, instanceId?: string): string {
    return this.#do(() => this.group.leave({ memberId, instanceId }, this.nowMs));
  }

  abandon(memberId: string, knowsId: boolean): string {
    return this.#do(() => this.group.abandon({ memberId, knowsId }, this.nowMs));
  }

  /** Ticks only when the group asks for it, as its owner does. `alive` send heartbeats meanwhile. */
  wait(durationMs: number, alive: string[] = []): void {
    for (const endMs = this.nowMs + durationMs; this.nowMs < endMs; ) {
      for (const memberId of alive) this.heartbeat(memberId);
      this.nowMs = Math.min(endMs, this.nowMs + sessionMs / 2, Math.max(this.nowMs + 1, this.group.nextDeadlineMs()));
      if (this.group.nextDeadlineMs() <= this.nowMs) this.#do(() => this.group.tick(this.nowMs));
    }
  }

  #applicant(memberId: string, changes: Partial<MemberProfile>): Applicant {
    return { profile: profileOf(memberId, changes), protocolType: "consumer", first: false };
  }

  #ref(memberId: string): { memberId: string; generation: number } {
    return { memberId, generation: this.joined.get(memberId)?.generation ?? -1 };
  }

  #do(action: () => unknown): string {
    const code = codeOf(action);
    for (const event of this.group.takeEvents()) {
      this.events.push(event);
      if (event.kind === "joined") this.joined.set(event.memberId, event.result);
      if (event.kind === "synced") this.shares.set(event.memberId, String(event.assignment));
    }
    return code;
  }
}

/** Generation 2, in which "a" leads and has "left", and "b" has "right". */
export function stablePair(profiles: { a?: Partial<MemberProfile>; b?: Partial<MemberProfile> } = {}): Bench {
  const bench = new Bench();
  bench.enter("a", profiles.a);
  bench.enter("b", profiles.b);
  bench.rejoin("a", profiles.a);
  bench.sync("b");
  bench.sync("a", { a: "left", b: "right" });
  bench.events.length = 0;
  return bench;
}
