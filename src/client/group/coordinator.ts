import { hasCode, TidemarkError } from "../../platform/errors.js";
import type { GroupApi } from "../../platform/group-api.js";
import { shown } from "../arguments.js";
import type { Cluster } from "../cluster.js";
import { timedOut } from "../retry-policy.js";

export type GroupRequest<T> = (groups: GroupApi, signal: AbortSignal) => Promise<T>;

export interface GroupCall {
  /** Starts a sentence, which the group's name ends: "Joining". */
  readonly what: string;
  readonly signal?: AbortSignal | undefined;
  /** How long attempts may go on failing. By default the client's `retryTimeoutMs`. */
  readonly patienceMs?: number | undefined;
  /** How long the coordinator may hold the request on purpose. */
  readonly heldMs?: number;
  /** Refusals that are worth another attempt, besides trouble with the coordinator. */
  readonly alsoRetries?: (error: TidemarkError) => boolean;
}

interface Location {
  readonly nodeId: number;
  readonly address: string;
  /** Of the metadata by which it was found. A coordinator moves only with a change to that. */
  readonly revision: number;
}

/** A broker that freezes during a look-up must not use up a member's session. */
const lookUpTimeoutMs = 2000;
const watchIntervalMs = 500;

/** A stopping broker answers CLOSED or ABORTED. */
export function isCoordinatorTrouble(error: TidemarkError): boolean {
  return error.retriable || hasCode(error, "CLOSED", "ABORTED");
}

/** Calls one group's coordinator, wherever it is. A call to one that the cluster has replaced is sent again. */
export class Coordinator {
  readonly groupId: string;
  readonly #cluster: Cluster;
  /** Each attempt under way, by the function that gives it up, with the address that it went to. */
  readonly #attempts = new Map<() => void, string>();
  #location: Location | undefined;
  #finding: Promise<Location> | undefined;
  #answeredBy = -1;

  constructor(cluster: Cluster, groupId: string) {
    this.#cluster = cluster;
    this.groupId = groupId;
  }

  /** The broker that gave the last answer. */
  get answeredBy(): number {
    return this.#answeredBy;
  }

  /** `request` runs anew for each attempt, just as it is sent. */
  async call<T>(call: GroupCall, request: GroupRequest<T>): Promise<T> {
    const { clock, settings } = this.#cluster;
    const { signal, patienceMs = settings.retryTimeoutMs, heldMs = 0, alsoRetries } = call;
    const what = `${call.what} group ${shown(this.groupId)}`;
    const over = new AbortController();
    let failingSinceMs: number | undefined;
    const retries = (error: TidemarkError): boolean => isCoordinatorTrouble(error) || alsoRetries?.(error) === true;
    // The time for which a request is held is no failure, so such a call has no deadline while its attempt lasts.
    const timeoutMs = heldMs > 0 ? Number.POSITIVE_INFINITY : patienceMs;
    let exhausted: TidemarkError | undefined;
    const plan = { what, signal, timeoutMs, retries: (error: TidemarkError) => error !== exhausted && retries(error) };
    try {
      return await this.#cluster.retry(plan, () =>
        this.#attempt(request, heldMs, over.signal).catch((error: unknown) => {
          if (!(error instanceof TidemarkError && retries(error))) throw error;
          failingSinceMs ??= clock.nowMs();
          if (clock.nowMs() - failingSinceMs >= patienceMs) exhausted = timedOut(what, patienceMs, error);
          throw exhausted ?? error;
        }),
      );
    } finally {
      over.abort("over");
    }
  }

  async #attempt<T>(request: GroupRequest<T>, heldMs: number, over: AbortSignal): Promise<T> {
    const location = this.#location ?? (await this.#find());
    if (over.aborted) throw new TidemarkError("ABORTED", "The call was given up.");
    try {
      const answer = await this.#send(location.address, request, heldMs, over);
      this.#answeredBy = location.nodeId;
      return answer;
    } catch (error) {
      const suspect = error instanceof TidemarkError && isCoordinatorTrouble(error) && !over.aborted;
      if (suspect && error.code !== "COORDINATOR_LOADING" && this.#location === location) this.#location = undefined;
      throw error;
    }
  }

  async #send<T>(address: string, request: GroupRequest<T>, heldMs: number, over: AbortSignal): Promise<T> {
    const { clock, connections, discovery, settings } = this.#cluster;
    const cancel = new AbortController();
    let abandon = (): void => {};
    const abandoned = new Promise<never>((_, reject) => {
      abandon = () => {
        reject(new TidemarkError("OUTCOME_UNKNOWN", `The coordinator at ${address} was replaced before it answered.`));
        cancel.abort("abandoned");
      };
    });
    // A coordinator that is frozen or cut off says nothing of its successor, so the other brokers are asked.
    const watch = (): void => {
      timer = clock.after(watchIntervalMs, watch);
      discovery.poll(2 * watchIntervalMs);
      this.#findIfOutdated();
    };
    let timer = clock.after(watchIntervalMs, watch);
    this.#findIfOutdated();
    this.#attempts.set(abandon, address);
    over.addEventListener("abort", abandon);
    try {
      const timeoutMs = heldMs + settings.requestTimeoutMs;
      const answer = connections.call(address, timeoutMs, (broker) => request(broker.groups, cancel.signal));
      return await Promise.race([answer, abandoned]);
    } finally {
      timer.cancel();
      this.#attempts.delete(abandon);
      over.removeEventListener("abort", abandon);
    }
  }

  #findIfOutdated(): void {
    if (this.#location !== undefined && this.#location.revision >= this.#cluster.view.revision) return;
    this.#find().catch((error: unknown) => {
      if (!(error instanceof TidemarkError)) throw error;
    });
  }

  #find(): Promise<Location> {
    const what = `Finding the coordinator of group ${shown(this.groupId)}`;
    this.#finding ??= this.#cluster
      .retry({ what, timeoutMs: lookUpTimeoutMs, retries: () => false }, () => this.#lookUp())
      .then((location) => {
        this.#location = location;
        for (const [abandon, address] of this.#attempts) if (address !== location.address) abandon();
        return location;
      })
      .finally(() => {
        this.#finding = undefined;
      });
    return this.#finding;
  }

  async #lookUp(): Promise<Location> {
    const { connections, discovery, settings, view } = this.#cluster;
    const { address: asked, metadata } = await discovery.survey([]);
    const { nodeId } = await connections.call(asked, settings.requestTimeoutMs, (broker) =>
      broker.groups.findCoordinator({ groupId: this.groupId }),
    );
    const address = view.addressOf(nodeId);
    if (address !== undefined) return { nodeId, address, revision: metadata.revision };
    throw new TidemarkError("COORDINATOR_NOT_AVAILABLE", `The client has no address for broker ${nodeId} yet.`);
  }
}
