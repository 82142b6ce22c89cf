import type { Timer } from "../../src/platform/clock.js";
import {
  type Address,
  type Connection,
  formatAddress,
  type Listener,
  type Network,
} from "../../src/platform/network.js";
import type { Scheduler, SimProcess } from "./scheduler.js";
import type { SimRandom } from "./sim-random.js";
import { type Flow, type Link, SimSocket, type Wire } from "./sim-socket.js";
import { systemError } from "./system-error.js";

export type { Flow } from "./sim-socket.js";
export type FlowFilter = (flow: Flow) => boolean;

export interface Hold {
  /** What was held arrives, in order, unless its connection has ended meanwhile. */
  release(): void;
}

interface Endpoint {
  readonly process: SimProcess;
  readonly host: string;
}

/** TCP between named hosts. Bytes keep their order within a connection, and nothing else does. */
export class SimNetwork implements Wire {
  /** The typical one-way delay, and how often a write takes up to `spikeMs` instead. */
  latency = { typicalMs: 0.3, spikeChance: 0, spikeMs: 100 };
  /** How often a read returns only some of the bytes that have arrived. */
  splitChance = 0.05;
  /** Unread bytes beyond this count as `queuedBytes`. */
  sendBufferBytes = 256 * 1024;
  readonly random: SimRandom;
  readonly #scheduler: Scheduler;
  readonly #listeners = new Map<string, Endpoint & { accept(connection: Connection): void }>();
  readonly #sockets = new Set<SimSocket>();
  readonly #holds = new Set<{ readonly filter: FlowFilter; readonly afterWrite: number }>();
  readonly #hostsOff = new Set<string>();
  readonly #blocked = new Set<() => void>();
  readonly #observers = new Set<(flow: Flow, bytes: Buffer) => void>();
  #nextPort = 40_000;
  #writes = 0;

  constructor(scheduler: Scheduler, random: SimRandom) {
    this.#scheduler = scheduler;
    this.random = random;
  }

  /** The network as `process` on `host` sees it. When it dies, its connections end and its ports refuse. */
  attach(process: SimProcess, host: string): Network {
    process.onExit(() => {
      for (const [key, listener] of this.#listeners) if (listener.process === process) this.#listeners.delete(key);
      for (const socket of this.#sockets) {
        if (socket.process !== process) continue;
        if (this.random.chance(0.5)) socket.close();
        else socket.abort();
      }
    });
    return {
      listen: (address, accept) => this.#listen({ process, host }, address, accept),
      connect: (address, { timeoutMs }) => this.#connect({ process, host }, address, timeoutMs),
    };
  }

  /** Stalls the traffic that matches, that already on its way included. Both ends hear only silence. */
  hold(filter: FlowFilter): Hold {
    return this.#hold(filter, -1);
  }

  /** Likewise, but what has been written so far still arrives. */
  holdFromNow(filter: FlowFilter): Hold {
    return this.#hold(filter, this.#writes);
  }

  #hold(filter: FlowFilter, afterWrite: number): Hold {
    const hold = { filter, afterWrite };
    this.#holds.add(hold);
    return {
      release: () => {
        if (this.#holds.delete(hold)) this.#retryBlocked();
      },
    };
  }

  /** Stalls one direction between two hosts. */
  cut({ from, to }: { from: string; to: string }): Hold {
    return this.hold((flow) => flow.from === from && flow.to === to);
  }

  /** Stalls all traffic between `hosts` and the rest. */
  isolate(...hosts: string[]): Hold {
    return this.hold((flow) => hosts.includes(flow.from) !== hosts.includes(flow.to));
  }

  /** Releases every hold. */
  heal(): void {
    this.#holds.clear();
    this.#retryBlocked();
  }

  /** Resets the connections of which a direction matches. */
  reset(filter: FlowFilter = () => true): void {
    for (const socket of [...this.#sockets]) if (filter(socket.flow)) socket.abort();
  }

  /** Call this before the host's processes crash, so that their connections end in silence. */
  powerOff(host: string): void {
    this.#hostsOff.add(host);
    for (const socket of this.#sockets) if (socket.flow.from === host) socket.vanish();
  }

  powerOn(host: string): void {
    if (this.#hostsOff.delete(host)) this.#retryBlocked();
  }

  /** Calls `observer` with each write, before it can arrive. */
  observe(observer: (flow: Flow, bytes: Buffer) => void): Timer {
    this.#observers.add(observer);
    return { cancel: () => this.#observers.delete(observer) };
  }

  delayMs(): number {
    const { typicalMs, spikeChance, spikeMs } = this.latency;
    const spike = spikeChance > 0 && this.random.chance(spikeChance);
    return spike ? this.random.between(0, spikeMs) : typicalMs * this.random.between(0.5, 1.5);
  }

  nextWrite(): number {
    return ++this.#writes;
  }

  blocks(flow: Flow, write: number): boolean {
    if (this.#hostsOff.has(flow.to)) return true;
    if (flow.from === flow.to) return false;
    for (const { filter, afterWrite } of this.#holds) if (write > afterWrite && filter(flow)) return true;
    return false;
  }

  whenUnblocked(retry: () => void): void {
    this.#blocked.add(retry);
  }

  wrote(flow: Flow, bytes: Buffer): void {
    for (const observer of this.#observers) observer(flow, bytes);
  }

  forget(socket: SimSocket): void {
    this.#sockets.delete(socket);
  }

  #retryBlocked(): void {
    // Each connection retransmits at a moment of its own.
    for (const retry of this.#blocked) this.#scheduler.after(this.delayMs() * this.random.scale(1, 30), retry);
    this.#blocked.clear();
  }

  #listen(endpoint: Endpoint, wanted: Address, accept: (connection: Connection) => void): Promise<Listener> {
    const { process, host } = endpoint;
    return new Promise((resolve, reject) =>
      process.soon(() => {
        const address = { host: wanted.host, port: wanted.port === 0 ? this.#nextPort++ : wanted.port };
        const key = formatAddress({ host: wanted.host === "0.0.0.0" ? host : wanted.host, port: address.port });
        if (this.#listeners.has(key)) return reject(systemError("EADDRINUSE", `listen ${key}`));
        const listener = { ...endpoint, accept };
        this.#listeners.set(key, listener);
        const close = (): Promise<void> => {
          if (this.#listeners.get(key) === listener) this.#listeners.delete(key);
          return new Promise((closed) => process.soon(closed));
        };
        resolve({ address, close });
      }),
    );
  }

  #connect({ process, host }: Endpoint, address: Address, timeoutMs: number): Promise<Connection> {
    const key = formatAddress(address);
    const to = this.#listeners.get(key)?.host ?? address.host;
    return new Promise((resolve, reject) => {
      let timedOut = false;
      const timeout = process.after(timeoutMs, () => {
        timedOut = true;
        reject(systemError("ETIMEDOUT", `connect ${key}`));
      });
      const travel = (flow: Flow, arrive: () => void): void => {
        const attempt = (): void => {
          if (timedOut || !process.alive) return;
          if (this.blocks(flow, Number.POSITIVE_INFINITY)) this.whenUnblocked(attempt);
          else arrive();
        };
        this.#scheduler.after(this.delayMs(), attempt);
      };
      travel({ from: host, to, link: undefined }, () => {
        const listener = this.#listeners.get(key);
        travel({ from: to, to: host, link: undefined }, () => {
          timeout.cancel();
          if (listener === undefined)
            return process.deliver(() => reject(systemError("ECONNREFUSED", `connect ${key}`)));
          const link: Link = { dialer: host, greeting: undefined };
          const near = new SimSocket(this, process, { from: host, to, link }, address);
          const far = new SimSocket(
            this,
            listener.process,
            { from: to, to: host, link },
            { host, port: this.#nextPort++ },
          );
          SimSocket.join(near, far);
          this.#sockets.add(near).add(far);
          // The kernel completes the handshake, even for a process that is paused or has just stopped listening.
          if (this.#listeners.get(key) === listener) listener.process.soon(() => listener.accept(far));
          else far.vanish();
          process.deliver(() => resolve(near));
        });
      });
    });
  }
}
