import type { Address, Connection, ConnectionHandler } from "../../src/platform/network.js";
import type { SimProcess } from "./scheduler.js";
import type { SimRandom } from "./sim-random.js";
import { systemError } from "./system-error.js";

/** One direction of one connection, between hosts. */
export interface Flow {
  readonly from: string;
  readonly to: string;
  /** The connection, which both directions share. Undefined for an attempt to connect. */
  readonly link: Link | undefined;
}

export interface Link {
  readonly dialer: string;
  /** The first thing that the dialer wrote, which tells what the connection is for. */
  greeting: Buffer | undefined;
}

/** What a socket needs of the network. */
export interface Wire {
  readonly random: SimRandom;
  readonly splitChance: number;
  readonly sendBufferBytes: number;
  delayMs(flow: Flow): number;
  /** Numbers the writes of all sockets. */
  nextWrite(): number;
  blocks(flow: Flow, write: number): boolean;
  /** Calls `retry` once, when some flow is no longer blocked. */
  whenUnblocked(retry: () => void): void;
  wrote(flow: Flow, bytes: Buffer): void;
  forget(socket: SimSocket): void;
}

interface Segment {
  readonly dueMs: number;
  readonly write: number;
  content: Buffer | "end" | "reset";
}

/** One end of a connection, with the bytes that are on their way from it to the other. */
export class SimSocket implements Connection {
  readonly remote: Address;
  readonly flow: Flow & { readonly link: Link };
  readonly process: SimProcess;
  readonly #wire: Wire;
  #peer: SimSocket = this;
  #handler: ConnectionHandler | undefined;
  #outgoing: Segment[] = [];
  #outgoingBytes = 0;
  #pumping = false;
  #closed: { readonly error: Error | undefined } | undefined;
  #refusing = false;

  constructor(wire: Wire, process: SimProcess, flow: Flow & { readonly link: Link }, remote: Address) {
    this.#wire = wire;
    this.process = process;
    this.flow = flow;
    this.remote = remote;
  }

  static join(a: SimSocket, b: SimSocket): void {
    a.#peer = b;
    b.#peer = a;
  }

  get queuedBytes(): number {
    return Math.max(0, this.#outgoingBytes - this.#wire.sendBufferBytes);
  }

  start(handler: ConnectionHandler): void {
    this.#handler = handler;
    const closed = this.#closed;
    if (closed !== undefined) this.process.soon(() => handler.closed(closed.error));
    else this.#peer.#wake();
  }

  write(buffers: readonly Buffer[]): void {
    if (this.#closed !== undefined || !this.process.alive) return;
    const bytes = Buffer.concat(buffers);
    if (bytes.length === 0) return;
    if (this.flow.link.dialer === this.flow.from) this.flow.link.greeting ??= Buffer.from(bytes);
    this.#send(bytes);
    this.#wire.wrote(this.flow, bytes);
  }

  close(): void {
    if (this.#closed !== undefined) return;
    this.#keepOutgoing(this.#wire.sendBufferBytes);
    this.#send("end");
    this.#end(undefined);
  }

  /** Ends the connection with a reset, which loses some of what is on its way. */
  abort(): void {
    if (this.#closed !== undefined) return;
    this.#keepOutgoing(this.#wire.random.integer(0, this.#outgoingBytes));
    this.#refuse();
    this.#end(systemError("ECONNRESET", `connection to ${this.flow.to}`));
  }

  /** The machine lost power: the other end hears nothing, until it sends something to the machine's next boot. */
  vanish(): void {
    this.#keepOutgoing(this.#wire.random.integer(0, this.#outgoingBytes));
    this.#end(undefined);
  }

  #end(error: Error | undefined): void {
    if (this.#closed !== undefined) return;
    this.#closed = { error };
    this.#wire.forget(this);
    const handler = this.#handler;
    if (handler !== undefined) this.process.soon(() => handler.closed(error));
    this.#peer.#wake();
  }

  #refuse(): void {
    if (!this.#refusing) this.#send("reset");
    this.#refusing = true;
  }

  #keepOutgoing(limitBytes: number): void {
    this.#outgoingBytes = 0;
    this.#outgoing = this.#outgoing.filter((segment) => {
      if (typeof segment.content === "string") return true;
      segment.content = segment.content.subarray(0, limitBytes - this.#outgoingBytes);
      this.#outgoingBytes += segment.content.length;
      return segment.content.length > 0;
    });
  }

  #send(content: Segment["content"]): void {
    const dueMs = this.process.scheduler.nowMs + this.#wire.delayMs(this.flow);
    this.#outgoing.push({ dueMs, write: this.#wire.nextWrite(), content });
    if (typeof content !== "string") this.#outgoingBytes += content.length;
    this.#wake();
  }

  #wake(): void {
    const next = this.#outgoing[0];
    if (this.#pumping || next === undefined) return;
    this.#pumping = true;
    const scheduler = this.process.scheduler;
    scheduler.after(Math.max(0, next.dueMs - scheduler.nowMs), this.#pump);
  }

  readonly #retry = (): void => this.#wake();

  readonly #pump = (): void => {
    this.#pumping = false;
    const peer = this.#peer;
    const next = this.#outgoing[0];
    if (next === undefined) return;
    if (this.#wire.blocks(this.flow, next.write)) {
      this.#wire.whenUnblocked(this.#retry);
    } else if (peer.#closed !== undefined) {
      this.#outgoing = [];
      this.#outgoingBytes = 0;
      if (this.#closed === undefined) peer.#refuse();
    } else if (peer.process.paused) {
      peer.process.soon(this.#retry);
    } else if (peer.#handler === undefined) {
      return;
    } else if (typeof next.content === "string") {
      this.#outgoing = [];
      peer.#end(next.content === "end" ? undefined : systemError("ECONNRESET", `connection to ${this.flow.from}`));
    } else {
      const chunk = this.#takeChunk();
      this.#wake();
      peer.#handler.data(chunk);
    }
  };

  /** All the bytes that are due, as one read would return them, or sometimes only their beginning. */
  #takeChunk(): Buffer {
    const nowMs = this.process.scheduler.nowMs;
    const due: Buffer[] = [];
    let lastWrite = 0;
    for (const { content, dueMs, write } of this.#outgoing) {
      if (typeof content === "string") break;
      if (due.length > 0 && (dueMs > nowMs || this.#wire.blocks(this.flow, write))) break;
      due.push(content);
      lastWrite = write;
    }
    this.#outgoing.splice(0, due.length);
    let chunk = due.length === 1 ? (due[0] as Buffer) : Buffer.concat(due);
    if (chunk.length > 1 && this.#wire.random.chance(this.#wire.splitChance)) {
      const length = Math.floor(this.#wire.random.scale(1, chunk.length));
      const dueMs = nowMs + this.#wire.delayMs(this.flow);
      this.#outgoing.unshift({ dueMs, write: lastWrite, content: chunk.subarray(length) });
      chunk = chunk.subarray(0, length);
    }
    this.#outgoingBytes -= chunk.length;
    return chunk;
  }
}
