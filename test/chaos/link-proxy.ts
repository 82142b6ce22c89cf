import { connect, createServer, type Server, type Socket } from "node:net";
import { systemCode } from "../../src/platform/errors.js";
import { loopback } from "../../src/server/free-ports.js";

export interface LinkProxyOptions {
  readonly port: number;
  readonly targetPort: number;
  readonly onRefused: () => void;
  readonly onError: (error: Error) => void;
}

export interface LinkState {
  /** Nothing gets from the dialler to the target. */
  readonly outboundCut: boolean;
  readonly inboundCut: boolean;
  readonly targetListens: boolean;
}

/** One direction of a connection. As on a real network, a cut delays bytes and the close behind them, and drops none. */
class Flow {
  readonly #from: Socket;
  readonly #to: Socket;
  readonly #isCut: () => boolean;

  constructor(from: Socket, to: Socket, isCut: () => boolean) {
    this.#from = from;
    this.#to = to;
    this.#isCut = isCut;
    from.on("readable", () => this.pump()).on("close", () => this.pump());
    to.on("drain", () => this.pump());
  }

  pump(): void {
    if (this.#isCut()) return;
    while (!this.#to.writableNeedDrain) {
      const bytes = this.#from.read();
      if (bytes === null) break;
      if (this.#to.writable) this.#to.write(bytes);
    }
    if (this.#from.destroyed) this.#to.destroySoon();
  }
}

/** Carries the connections that one broker dials to one other, on loopback. */
export class LinkProxy {
  readonly #options: LinkProxyOptions;
  readonly #sockets = new Set<Socket>();
  /** Accepted during a cut, which a real handshake would not have crossed. */
  readonly #waiting = new Set<Socket>();
  readonly #flows = new Map<Socket, Flow>();
  #state: LinkState = { outboundCut: false, inboundCut: false, targetListens: false };
  #server: Server | undefined;

  constructor(options: LinkProxyOptions) {
    this.#options = options;
  }

  update(state: LinkState): void {
    this.#state = state;
    // A refused connection is how brokers learn at once of a death, so the port is closed whenever the target's is.
    // Only a cut hides that.
    this.#setListening(state.targetListens || this.#isCut);
    for (const flow of this.#flows.values()) flow.pump();
    if (!this.#isCut) for (const socket of this.#waiting) this.#join(socket);
  }

  /** Resets the connections, and loses what they carry. */
  reset(): void {
    for (const socket of this.#sockets) {
      if (socket.connecting || socket.writableEnded) socket.destroy();
      else socket.resetAndDestroy();
    }
  }

  close(): void {
    this.#setListening(false);
    for (const socket of this.#sockets) socket.destroy();
  }

  get #isCut(): boolean {
    return this.#state.outboundCut || this.#state.inboundCut;
  }

  #setListening(listening: boolean): void {
    if (!listening) {
      this.#server?.close();
      this.#server = undefined;
      return;
    }
    this.#server ??= createServer({ noDelay: true }, (socket) => this.#accept(socket))
      .on("error", this.#options.onError)
      .listen({ host: loopback, port: this.#options.port });
  }

  #accept(socket: Socket): void {
    this.#track(socket);
    if (this.#isCut) this.#waiting.add(socket);
    else this.#join(socket);
  }

  #join(near: Socket): void {
    this.#waiting.delete(near);
    const far = connect({ host: loopback, port: this.#options.targetPort, noDelay: true });
    this.#track(far);
    // Each is kept for as long as it has a socket to write to, since it may still owe that socket a close.
    this.#flows.set(far, new Flow(near, far, () => this.#state.outboundCut));
    this.#flows.set(near, new Flow(far, near, () => this.#state.inboundCut));
  }

  #track(socket: Socket): void {
    this.#sockets.add(socket);
    socket.on("error", (error) => {
      if (systemCode(error) === "ECONNREFUSED") this.#options.onRefused();
    });
    socket.on("close", () => {
      for (const group of [this.#sockets, this.#waiting, this.#flows]) group.delete(socket);
    });
  }
}
