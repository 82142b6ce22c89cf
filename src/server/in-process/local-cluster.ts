import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { rethrowBug } from "../../platform/assert.js";
import { hasCode, TidemarkError } from "../../platform/errors.js";
import type { Logger } from "../../platform/logger.js";
import { formatAddress } from "../../platform/network.js";
import { resolveConfig, type ServerConfig } from "../config/resolve.js";
import { type Entry, invalidSetting, keyNamed } from "../config/sources.js";
import { findFreePorts, loopback } from "../free-ports.js";
import { createLogger } from "../logger.js";
import type { ServerNode } from "../server-node.js";
import type { Cluster, ClusterBroker, ClusterOptions } from "./cluster.js";
import { LocalBroker } from "./local-broker.js";

const maxSize = 9;
const portsPerBroker = 4;
const maxBindAttempts = 5;
const readyTimeoutMs = 60_000;
const pollMs = 10;

export class LocalCluster implements Cluster {
  readonly bootstrap: string;
  readonly kafkaBootstrap: string[];
  readonly brokers: readonly ClusterBroker[];
  readonly #root: string;
  readonly #members: readonly LocalBroker[];
  /** Crashes, starts and the final stop take turns, so that none finds a broker half started. */
  #turn: Promise<unknown> = Promise.resolve();
  #stopped: Promise<void> | undefined;

  static async start(options: ClusterOptions): Promise<LocalCluster> {
    const { size = 3 } = options;
    if (!Number.isInteger(size) || size < 1 || size > maxSize) {
      throw invalidSetting(`size is ${size}. It takes a whole number from 1 to ${maxSize}.`);
    }
    const template = templateFor(options);
    const logger = createLogger({ level: template.logLevel, output: process.stderr });
    const root = await mkdtemp(join(tmpdir(), "tidemark-"));
    let cluster: LocalCluster | undefined;
    try {
      const members = await bindAll({ size, root, template, logger });
      cluster = new LocalCluster(root, members);
      await all(members.map((member) => member.start()));
      await cluster.#untilSettled(members);
      return cluster;
    } catch (error) {
      await (cluster?.stop() ?? rm(root, { recursive: true }));
      throw error;
    }
  }

  private constructor(root: string, members: readonly LocalBroker[]) {
    this.#root = root;
    this.#members = members;
    this.brokers = members.map(({ config: { nodeId, dataDir, listen } }) => ({
      id: nodeId,
      grpc: formatAddress(listen.grpc),
      kafka: formatAddress(listen.kafka),
      peer: formatAddress(listen.peer),
      http: formatAddress(listen.http),
      dataDir,
    }));
    this.bootstrap = this.brokers.map((broker) => broker.grpc).join(",");
    this.kafkaBootstrap = this.brokers.map((broker) => broker.kafka);
  }

  async crash(id: number): Promise<void> {
    const member = this.#member(id);
    await this.#inTurn(() => member.crash());
  }

  async restart(id: number): Promise<void> {
    const member = this.#member(id);
    await this.#inTurn(async () => {
      await member.stop();
      await member.bind();
      await member.start();
    });
    await this.#untilSettled([member]);
  }

  async isolate(id: number): Promise<void> {
    this.#member(id).setIsolated(true);
  }

  async heal(): Promise<void> {
    for (const member of this.#members) member.setIsolated(false);
    await this.#untilSettled([]);
  }

  stop(): Promise<void> {
    // The folders are about to go, so there is nothing to flush or hand over.
    this.#stopped ??= this.#inTurn(async () => {
      await all(this.#members.map((member) => member.crash()));
      await rm(this.#root, { recursive: true, force: true });
    });
    return this.#stopped;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  #member(id: number): LocalBroker {
    if (this.#stopped !== undefined) throw new TidemarkError("CLOSED", "the cluster has been stopped.");
    const member = this.#members.find(({ config }) => config.nodeId === id);
    if (member !== undefined) return member;
    throw new TidemarkError("INVALID_REQUEST", `there is no broker ${id}; the ids are 1 to ${this.#members.length}.`);
  }

  #inTurn(step: () => Promise<void>): Promise<void> {
    const done = this.#turn.then(step, step);
    this.#turn = done;
    return done;
  }

  /** Waits until the connected brokers are ready and know each other. Without a majority they never would be. */
  async #untilSettled(justStarted: readonly LocalBroker[]): Promise<void> {
    const deadlineMs = performance.now() + readyTimeoutMs;
    for (;;) {
      for (const { failure } of justStarted) if (failure !== undefined) throw failure;
      const connected = new Map<number, ServerNode>();
      for (const { config, connectedNode } of this.#members) {
        if (connectedNode !== undefined) connected.set(config.nodeId, connectedNode);
      }
      if (connected.size <= this.#members.length / 2) return;
      const obstacle = await firstObstacle(connected);
      if (obstacle === undefined) return;
      if (performance.now() > deadlineMs) throw new TidemarkError("TIMED_OUT", `after a minute, ${obstacle}.`);
      await delay(pollMs);
    }
  }
}

async function firstObstacle(nodes: ReadonlyMap<number, ServerNode>): Promise<string | undefined> {
  for (const [id, node] of nodes) {
    const { ready, reason } = node.readiness();
    if (!ready) return `broker ${id} is not ready: ${reason}`;
    const view = await node.broker.metadata({ topics: [] }).catch(rethrowBug);
    const active = view?.brokers.filter(({ state }) => state === "active").map(({ nodeId }) => nodeId) ?? [];
    const missing = [...nodes.keys()].find((other) => !active.includes(other));
    if (missing !== undefined) return `broker ${id} does not see broker ${missing} as active`;
  }
  return undefined;
}

function templateFor({ settings = {}, logLevel = "silent" }: ClusterOptions): ServerConfig {
  const entries = Object.entries(settings).flatMap(([name, value]): Entry[] => {
    const origin = `settings.${name}`;
    return value === undefined ? [] : [{ key: keyNamed(name, (info) => info.key, origin), text: `${value}`, origin }];
  });
  const template = resolveConfig([
    { key: "autoCreateTopics", text: "true", origin: "startCluster" },
    ...entries,
    { key: "logLevel", text: logLevel, origin: "logLevel" },
  ]);
  const ignored = entries.find(({ key }) => !(key in template.settings));
  if (ignored !== undefined) throw invalidSetting(`${ignored.origin} is chosen by startCluster. Remove it.`);
  return template;
}

/** Every port is held before any broker starts, so one that was taken after it was picked costs only another pick. */
async function bindAll(plan: {
  size: number;
  root: string;
  template: ServerConfig;
  logger: Logger;
}): Promise<LocalBroker[]> {
  const ids = Array.from({ length: plan.size }, (_, index) => index + 1);
  for (let attempt = 1; ; attempt++) {
    const firstPort = await findFreePorts(portsPerBroker * plan.size);
    const at = (id: number, offset: number) => ({
      host: loopback,
      port: firstPort + portsPerBroker * (id - 1) + offset,
    });
    const peers = new Map(ids.map((id) => [id, at(id, 1)]));
    const members = ids.map((nodeId) => {
      const listen = { grpc: at(nodeId, 0), peer: at(nodeId, 1), http: at(nodeId, 2), kafka: at(nodeId, 3) };
      const dataDir = join(plan.root, `broker-${nodeId}`);
      return new LocalBroker({ ...plan.template, nodeId, dataDir, peers, listen, advertised: listen }, plan.logger);
    });
    try {
      await all(members.map((member) => member.bind()));
      return members;
    } catch (error) {
      await all(members.map((member) => member.crash()));
      if (!hasCode(error, "ADDRESS_UNAVAILABLE") || attempt === maxBindAttempts) throw error;
    }
  }
}

/** Like `Promise.all`, but nothing is still under way when it rejects. */
async function all(steps: readonly Promise<void>[]): Promise<void> {
  await Promise.allSettled(steps);
  await Promise.all(steps);
}
