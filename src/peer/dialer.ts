import { rethrowBug } from "../platform/assert.js";
import type { Timer } from "../platform/clock.js";
import { messageOf, systemCode } from "../platform/errors.js";
import type { Connection } from "../platform/network.js";
import type { Frame } from "./frame.js";
import { LinkProblem } from "./problem.js";
import { type LinkContext, type Route, Session } from "./session.js";

export interface DialerEvents {
  opened(session: Session): void;
  frame(frame: Frame): void;
  /** An attempt failed, or its session ended. `refused` means that nothing listens at the address. */
  ended(end: { reason: string; wasOpen: boolean; refused: boolean }): void;
}

const maxRedialMs = 250;

/**
 * The wait before the next attempt. The first two come fast because a refusal is the quickest proof that a process is
 * gone, and one that is dying can still accept the first.
 */
export function redialDelayMs(failures: number): number {
  if (failures < 2) return failures * 2;
  return Math.min(10 * 2 ** (failures - 2), maxRedialMs);
}

/** Makes one session at a time on a route, and paces the attempts. */
export class Dialer {
  readonly #context: LinkContext;
  readonly #route: Route;
  readonly #connect: () => Promise<Connection>;
  readonly #events: DialerEvents;
  #state: "idle" | "waiting" | "connecting" | "connected" | "closed" = "idle";
  #session: Session | undefined;
  #timer: Timer | undefined;
  #attempt = 0;
  #failures = 0;
  #briefSessions = 0;
  #openedMs: number | undefined;
  #notBeforeMs = Number.NEGATIVE_INFINITY;

  constructor(context: LinkContext, route: Route, connect: () => Promise<Connection>, events: DialerEvents) {
    this.#context = context;
    this.#route = route;
    this.#connect = connect;
    this.#events = events;
  }

  /** The session, while it is open. */
  get session(): Session | undefined {
    return this.#session?.isOpen ? this.#session : undefined;
  }

  /** Makes one attempt when the backoff allows, unless one is under way. */
  dial(): void {
    if (this.#state !== "idle") return;
    const waitMs = this.#notBeforeMs - this.#context.clock.nowMs();
    if (waitMs <= 0) this.#dialNow();
    else {
      this.#state = "waiting";
      this.#timer = this.#context.clock.after(waitMs, () => this.#dialNow());
    }
  }

  /** The peer has just proved to be up, so whatever was learnt or begun before is out of date. */
  refresh(): void {
    this.#failures = 0;
    this.#notBeforeMs = Number.NEGATIVE_INFINITY;
    if (this.#state === "waiting" || this.#state === "connecting") this.#dialNow();
    // If its machine restarted, our session is dead without our knowing, and a ping draws the reset.
    else this.#session?.probe();
  }

  close(): void {
    this.#state = "closed";
    this.#attempt++;
    this.#timer?.cancel();
    this.#session?.close("this broker is stopping");
  }

  #dialNow(): void {
    this.#timer?.cancel();
    this.#state = "connecting";
    const attempt = ++this.#attempt;
    this.#connect().then(
      (connection) => (attempt === this.#attempt ? this.#greet(connection) : connection.close()),
      (error: unknown) => {
        rethrowBug(error);
        if (attempt === this.#attempt) this.#onConnectFailed(error);
      },
    );
  }

  #onConnectFailed(error: unknown): void {
    const refused = systemCode(error) === "ECONNREFUSED";
    // The error for a name with several addresses has a code and no message.
    const reason = messageOf(error) || (systemCode(error) ?? "the connection failed");
    if (!refused) {
      const problem = new LinkProblem("unreachable", reason);
      this.#context.problems.report(problem, { peer: this.#route.peer }, "cannot reach a peer");
    }
    this.#end(reason, refused);
  }

  #greet(connection: Connection): void {
    this.#state = "connected";
    const session: Session = new Session(
      this.#context,
      connection,
      { dials: this.#route },
      {
        opened: () => {
          this.#openedMs = this.#context.clock.nowMs();
          this.#events.opened(session);
        },
        frame: (frame) => this.#events.frame(frame),
        closed: (reason) => this.#end(reason, false),
      },
    );
    this.#session = session;
  }

  #end(reason: string, refused: boolean): void {
    if (this.#state === "closed") return;
    const nowMs = this.#context.clock.nowMs();
    const openedMs = this.#openedMs;
    if (openedMs === undefined) this.#failures++;
    else {
      // A peer that greets and then hangs up each time must not be redialled in a hot loop.
      this.#briefSessions = nowMs - openedMs < maxRedialMs ? this.#briefSessions + 1 : 0;
      this.#failures = Math.max(0, this.#briefSessions - 1);
    }
    this.#notBeforeMs = nowMs + redialDelayMs(this.#failures);
    this.#state = "idle";
    this.#session = undefined;
    this.#openedMs = undefined;
    this.#events.ended({ reason, wasOpen: openedMs !== undefined, refused });
  }
}
