import type { Joined, MemberName, MemberRef, SyncRequest } from "../../../src/platform/group-api.js";
import { Violation } from "../checker/violation.js";
import type { Span } from "./timeline.js";

interface Generation {
  readonly announcedAt: number;
  readonly protocolName: string;
  /** As told to its leader. */
  members?: string;
  /** Each list of shares that a member has sent, until the answers rule it out. */
  proposals: ReadonlyMap<string, Buffer>[];
  readonly shares: Map<string, Buffer>;
  readonly owners: Map<string, string>;
}

/** What the members of one group were told, by any coordinator. */
export class GenerationHistory {
  readonly #groupId: string;
  readonly #generations = new Map<number, Generation>();
  /** By member id. */
  readonly #admissions = new Map<string, { readonly at: number; readonly instanceId: string | undefined }>();
  readonly #identities = new Map<string, string>();
  readonly #departures = new Map<string, number>();

  constructor(groupId: string) {
    this.#groupId = groupId;
  }

  get count(): number {
    return this.#generations.size;
  }

  /** Why the member had lost its standing before `span` began, if it had. */
  staleness({ memberId, generation }: Omit<MemberRef, "groupId">, { start }: Pick<Span, "start">): string | undefined {
    for (const [later, { announcedAt }] of this.#generations) {
      if (later > generation && announcedAt < start) return `generation ${later} had been announced`;
    }
    return (this.#departures.get(memberId) ?? start) < start ? "it had left, or had been replaced" : undefined;
  }

  joined(span: Span, who: string, { instanceId }: MemberName, result: Joined): void {
    const { generation, memberId, protocolName } = result;
    this.#checkStanding(span, result, `${who} answered a join`);
    for (const [otherId, other] of this.#admissions) {
      const replaced = instanceId !== undefined && other.instanceId === instanceId && otherId !== memberId;
      if (replaced && other.at < span.start) this.left(span, otherId);
    }
    if (!this.#admissions.has(memberId)) this.#admissions.set(memberId, { at: span.end, instanceId });
    for (const member of result.members) this.#identities.set(member.memberId, identityOf(member));

    const blank = { announcedAt: span.end, protocolName, proposals: [], shares: new Map(), owners: new Map() };
    const known: Generation = this.#generations.get(generation) ?? blank;
    this.#generations.set(generation, known);
    const members = result.members.map(identityOf).sort().join(" ") || undefined;
    known.members ??= members;
    if (known.protocolName === protocolName && (members ?? known.members) === known.members) return;
    const versions = `${known.protocolName} [${known.members}] and ${protocolName} [${members}]`;
    throw new Violation("generation-forked", `${this.#label(generation)} was announced as ${versions}.`);
  }

  left(span: Span, memberId: string): void {
    if (!this.#departures.has(memberId)) this.#departures.set(memberId, span.end);
  }

  proposed({ generation, assignments }: SyncRequest): void {
    const byIdentity = assignments.map(
      ({ memberId, assignment }) => [this.#identities.get(memberId) ?? memberId, assignment] as const,
    );
    if (assignments.length > 0) this.#generations.get(generation)?.proposals.push(new Map(byIdentity));
  }

  synced(span: Span, who: string, request: MemberRef, share: Buffer): void {
    this.#checkStanding(span, request, `${who} handed out an assignment`);
    const label = this.#label(request.generation);
    const known = this.#generations.get(request.generation);
    if (known === undefined) throw new Violation("generation-forked", `${label} has shares, and was never announced.`);
    const identity = identityOf(request);
    known.shares.set(identity, share);
    const fits = (proposal: ReadonlyMap<string, Buffer>): boolean =>
      [...known.shares].every(([member, bytes]) => bytes.equals(proposal.get(member) ?? Buffer.alloc(0)));
    for (const partition of partitionsIn(share)) {
      const owner = known.owners.get(partition) ?? identity;
      if (owner !== identity)
        throw new Violation("two-owners", `${label} gave ${partition} to ${owner} and ${identity}.`);
      known.owners.set(partition, identity);
    }
    known.proposals = known.proposals.filter(fits);
    if (known.proposals.length > 0) return;
    throw new Violation(
      "generation-forked",
      `${who} gave ${identity} a share of ${label} that fits no one assignment.`,
    );
  }

  committed(span: Span, who: string, request: MemberRef): void {
    if (request.generation >= 0) this.#checkStanding(span, request, `${who} took a commit`);
  }

  #checkStanding(span: Span, member: Omit<MemberRef, "groupId">, what: string): void {
    const why = this.staleness(member, span);
    if (why === undefined) return;
    throw new Violation("stale-member", `${what} for ${member.memberId} in ${this.#label(member.generation)}; ${why}.`);
  }

  #label(generation: number): string {
    return `generation ${generation} of ${this.#groupId}`;
  }
}

/** A static member is the same member under each of its ids. */
function identityOf({ memberId, instanceId }: MemberName): string {
  return instanceId ?? memberId;
}

/** Reads a consumer's assignment without the production codec. */
function partitionsIn(bytes: Buffer): string[] {
  const partitions: string[] = [];
  let position = 2;
  const int32 = (): number => {
    position += 4;
    return bytes.readInt32BE(position - 4);
  };
  for (let topics = bytes.length === 0 ? 0 : int32(); topics > 0; topics--) {
    const nameEnd = position + 2 + bytes.readInt16BE(position);
    const topic = bytes.toString("utf8", position + 2, nameEnd);
    position = nameEnd;
    for (let count = int32(); count > 0; count--) partitions.push(`${topic}/${int32()}`);
  }
  return partitions;
}
