import { cpSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { Violation } from "../sim/checker/violation.js";
import { httpGet, type ProcessCluster, type TidemarkProcess } from "../support/process-cluster.js";
import type { Journal } from "./journal.js";

export const failureTimeoutMs = 1000;

/** Short times and frequent snapshots make rare paths common. */
export const brokerFlags = Object.entries({
  "failure-timeout-ms": failureTimeoutMs,
  "replica-lag-time-max-ms": "2s",
  "preferred-leader-delay-ms": "2s",
  "metadata-snapshot-entries": 40,
  "checkpoint-interval-ms": "1s",
  "log-retention-check-interval-ms": "1s",
  "scrub-interval-ms": "4s",
  "disk-reserve-bytes": "1 MiB",
  "tail-cache-bytes": "1 MiB",
  "log-format": "json",
}).flatMap(([name, value]) => [`--${name}`, `${value}`]);

/** Copies the built product, so that a rebuild during a long run changes nothing. Returns the copy of dist/. */
export function copyProduct(folder: string): string {
  const project = fileURLToPath(new URL("../..", import.meta.url));
  for (const name of ["dist", "proto", "package.json"]) {
    cpSync(join(project, name), join(folder, name), { recursive: true });
  }
  symlinkSync(join(project, "node_modules"), join(folder, "node_modules"));
  return join(folder, "dist");
}

/** Starts and ends the brokers' processes, and fails the run when one ends in any other way. */
export class Brokers {
  readonly cluster: ProcessCluster;
  readonly #journal: Journal;
  readonly #signalled = new WeakSet<TidemarkProcess>();
  readonly #turns = new Map<number, Promise<void>>();

  constructor(cluster: ProcessCluster, journal: Journal) {
    this.cluster = cluster;
    this.#journal = journal;
  }

  /** Runs `action` once no other has these brokers. It finds them running, and must leave them so. */
  exclusively(ids: readonly number[], action: () => Promise<void>): Promise<void> {
    const turn = Promise.all(ids.map((id) => this.#turns.get(id))).then(action);
    for (const id of ids) this.#turns.set(id, turn);
    return turn;
  }

  async start(id: number): Promise<void> {
    const started = await this.cluster.start(id);
    this.#journal.note(`broker ${id} starts as process ${started.pid}`);
    void started.exited.then(() => {
      if (!this.#signalled.has(started)) this.#journal.fail(badExit(id, started, "unasked"));
    });
  }

  async end(id: number, signal: "SIGKILL" | "SIGTERM"): Promise<void> {
    const running = this.cluster.process(id);
    this.#signalled.add(running);
    const exit = await running.kill(signal);
    // Before its first line, a process may have no handler for SIGTERM yet.
    const diedOfIt = exit.signal === signal && (signal === "SIGKILL" || running.output === "");
    if (!diedOfIt && exit.code !== 0) throw badExit(id, running, `on ${signal}`);
  }

  /** Undefined if the broker is ready. */
  async whyNotReady(id: number): Promise<string | undefined> {
    const { status, body } = await httpGet(this.cluster.broker(id).http, "/ready").catch((error: unknown) => ({
      status: 0,
      body: `${error}`,
    }));
    return status === 200 ? undefined : `broker ${id} is not ready: ${body.trim()}`;
  }

  async killAll(): Promise<void> {
    const { cluster } = this;
    await Promise.all(cluster.ids.filter((id) => cluster.isRunning(id)).map((id) => cluster.kill(id)));
  }
}

function badExit(id: number, { exit, output }: TidemarkProcess, when: string): Violation {
  const lastWords = output.trimEnd().split("\n").slice(-3).join("\n");
  return new Violation("unexpected-error", `Broker ${id} ended ${when} with ${JSON.stringify(exit)}:\n${lastWords}`);
}
