import { Client } from "../../src/client/client.js";
import type { ConnectOptions } from "../../src/client/options.js";
import type { BrokerConnection } from "../../src/client/transport.js";
import { defined } from "../../src/platform/assert.js";
import type * as api from "../../src/platform/broker-api.js";
import { type Clock, sleep } from "../../src/platform/clock.js";
import { type ErrorCode, TidemarkError } from "../../src/platform/errors.js";
import { Scheduler, SimProcess } from "../sim/scheduler.js";
import { SimRandom } from "../sim/sim-random.js";
import { ScriptedPartition } from "./scripted-partition.js";

type Method = keyof api.BrokerApi;

export interface Call<M extends Method = Method> {
  readonly method: M;
  readonly nodeId: number;
  readonly request: Parameters<api.BrokerApi[M]>[0];
  readonly atMs: number;
}

/** Stands between a request and the broker. `serve` carries the request out. */
type Script<M extends Method> = (serve: () => ReturnType<api.BrokerApi[M]>, call: Call<M>) => unknown;

interface ScriptedTopic {
  readonly id: string;
  readonly settings: Record<string, string>;
  readonly partitions: ScriptedPartition[];
}

const nodeIds = [1, 2, 3];

export const never = (): Promise<never> => new Promise(() => {});

export const refuse = (code: ErrorCode) => (): never => {
  throw new TidemarkError(code, "The script says so.");
};

export async function loseAnswer(serve: () => Promise<unknown>): Promise<never> {
  await serve().catch(() => {});
  return refuse("CONNECTION_LOST")();
}

/** Three brokers on simulated time, a millisecond away, whose every answer a test can replace. */
export class ScriptedCluster {
  readonly scheduler = new Scheduler();
  readonly calls: Call[] = [];
  /** Brokers that refuse connections, and brokers that take requests and do nothing. */
  readonly dead = new Set<number>();
  readonly frozen = new Set<number>();
  readonly closedConnections: number[] = [];
  clusterId = "cluster";
  openConnections = 0;
  clientTimers = 0;
  readonly #clock = new SimProcess(this.scheduler);
  readonly #topics = new Map<string, ScriptedTopic>();
  readonly #scripts = new Map<Method, { script: Script<Method>; times: number }[]>();
  readonly #staleViews = new Map<number, api.ClusterMetadata>();
  #revision = 1;
  #nextProducerId = 1;

  connect(options: Partial<ConnectOptions> = {}): Promise<Client> {
    const transport = { connect: (address: string) => this.#connection(Number(address.at(-1))) };
    const ports = { transport, clock: this.#countingClock(), random: new SimRandom(1) };
    return this.run(Client.open(ports, { bootstrap: "broker:1, broker:2, broker:3", ...options }));
  }

  run<T>(task: Promise<T> | (() => Promise<T>)): Promise<T> {
    return this.scheduler.run(task);
  }

  delay(delayMs: number): Promise<void> {
    return sleep(this.#clock, delayMs);
  }

  /** Scripts the next `times` calls of a method, after the scripts already given. */
  on<M extends Method>(method: M, script: Script<M>, times = 1): void {
    this.#scripts.set(method, [...(this.#scripts.get(method) ?? []), { script: script as never, times }]);
  }

  heal(): void {
    this.#scripts.clear();
    this.#staleViews.clear();
    this.dead.clear();
    this.frozen.clear();
  }

  callsOf<M extends Method>(method: M): Call<M>[] {
    return this.calls.filter((call): call is Call<M> => call.method === method);
  }

  /** Partition n is led by broker n + 1, unless `leader` leads them all. */
  create(name: string, { partitions = 1, leader = 0, settings = {} } = {}): ScriptedPartition {
    this.#topics.set(name, {
      id: `${name}-${++this.#revision}`,
      settings: { "max.message.bytes": "1048576", ...settings },
      partitions: Array.from({ length: partitions }, (_, index) => new ScriptedPartition(leader || (index % 3) + 1)),
    });
    return this.partition(name);
  }

  delete(name: string): void {
    this.#topics.delete(name);
    this.#revision++;
  }

  partition(name: string, index = 0): ScriptedPartition {
    return defined(this.#topics.get(name)?.partitions[index], "the partition");
  }

  elect(partition: ScriptedPartition, leader: number | undefined): void {
    partition.leader = leader;
    partition.leaderEpoch++;
    this.#revision++;
  }

  /** From now on this broker's metadata stays as it is. */
  trail(nodeId: number): void {
    this.#staleViews.set(nodeId, this.#metadata(nodeId));
  }

  #connection(nodeId: number): BrokerConnection {
    const broker = this.#broker(nodeId);
    const pending = new Set<(error: unknown) => void>();
    const call = (method: Method) => (given: never, signal?: AbortSignal) =>
      new Promise((resolve, reject) => {
        const sent: api.ProduceRequest = given;
        const request = (method === "produce" ? { ...sent, batch: Buffer.from(sent.batch) } : given) as never;
        const made: Call = { method, nodeId, request, atMs: this.scheduler.nowMs };
        this.calls.push(made);
        pending.add(reject);
        this.delay(1)
          .then(() => this.#serve(made, async () => broker[method](request, signal)))
          .finally(() => this.delay(1))
          .then(resolve, reject)
          .then(() => pending.delete(reject));
      });
    const close = (): void => {
      this.openConnections--;
      this.closedConnections.push(nodeId);
      for (const reject of pending) reject(new TidemarkError("CONNECTION_LOST", "The connection was closed."));
    };
    this.openConnections++;
    return { ...Object.fromEntries(Object.keys(broker).map((name) => [name, call(name as Method)])), close } as never;
  }

  #serve(call: Call, serve: () => Promise<unknown>): unknown {
    if (this.dead.has(call.nodeId)) {
      throw new TidemarkError("UNAVAILABLE", `Broker ${call.nodeId} refused.`, {}, { cause: "ECONNREFUSED" });
    }
    if (this.frozen.has(call.nodeId)) return never();
    const next = this.#scripts.get(call.method)?.find(({ times }) => times > 0);
    if (next === undefined) return serve();
    next.times--;
    return next.script(serve as never, call);
  }

  #broker(nodeId: number): api.BrokerApi {
    const info = (name: string): api.TopicInfo =>
      this.#metadata(nodeId).topics.find((topic) => topic.name === name) ?? refuse("TOPIC_NOT_FOUND")();
    return {
      produce: async (request) => this.#led(nodeId, request).append(request.batch),
      fetch: (request, signal) => this.#fetch(nodeId, request, signal),
      findOffset: async (request) => {
        const partition = this.#led(nodeId, request);
        return { offset: partition.offsetAt(request.at), timestampMs: undefined, leaderEpoch: partition.leaderEpoch };
      },
      newProducerId: async () => this.#nextProducerId++,
      metadata: async ({ topics }) => {
        const view = this.#staleViews.get(nodeId) ?? this.#metadata(nodeId);
        return { ...view, topics: view.topics.filter(({ name }) => topics?.includes(name) ?? true) };
      },
      createTopic: async ({ name, partitions, settings }) => {
        if (this.#topics.has(name)) refuse("TOPIC_EXISTS")();
        this.create(name, { partitions, settings });
        return info(name);
      },
      alterTopic: async ({ name }) => info(name),
      deleteTopic: async ({ name }) => this.delete(info(name).name),
      electLeader: async () => refuse("ELECTION_REFUSED")(),
      verifyPartition: async () => refuse("PARTITION_NOT_FOUND")(),
    };
  }

  #led(nodeId: number, target: api.PartitionTarget): ScriptedPartition {
    const topic = this.#topics.get(target.topic) ?? refuse("TOPIC_NOT_FOUND")();
    if (topic.id !== target.topicId) refuse("TOPIC_RECREATED")();
    const partition = this.partition(target.topic, target.partition);
    const { leader, leaderEpoch } = partition;
    if (leader !== nodeId) throw new TidemarkError("NOT_LEADER", "Another leads.", { leader, leaderEpoch });
    if (target.leaderEpoch !== leaderEpoch) throw new TidemarkError("STALE_EPOCH", "Old.", { leader, leaderEpoch });
    return partition;
  }

  async #fetch(nodeId: number, request: api.FetchRequest, signal?: AbortSignal): Promise<api.FetchResult[]> {
    for (let waitedMs = 0; ; waitedMs += 10) {
      if (this.frozen.has(nodeId)) return never();
      if (this.dead.has(nodeId)) refuse("CONNECTION_LOST")();
      const budget = { bytes: request.maxBytes, first: true };
      const results = request.partitions.map((position): api.FetchResult => {
        try {
          return { ...this.#led(nodeId, position).read(position, budget), topicId: position.topicId ?? "" };
        } catch (error) {
          return { error: error as TidemarkError };
        }
      });
      const news = results.some((result) => result.error !== undefined || result.batches.length > 0);
      if (news || signal?.aborted || waitedMs >= request.maxWaitMs) return results;
      await this.delay(10);
    }
  }

  #metadata(nodeId: number): api.ClusterMetadata {
    return {
      nodeId,
      clusterId: this.clusterId,
      revision: this.#revision,
      controller: 3,
      brokers: nodeIds.map((id) => ({
        nodeId: id,
        state: "active",
        grpc: `broker:${id}`,
        kafka: "",
        http: "",
        peer: "",
      })),
      topics: [...this.#topics].map(([name, { id, settings, partitions }]) => ({
        name,
        id,
        internal: false,
        settings,
        explicitSettings: [],
        partitions: partitions.map(({ leader, leaderEpoch }, partition) => {
          return {
            partition,
            leader,
            leaderEpoch,
            replicas: nodeIds,
            isr: nodeIds,
            eligible: [],
            damaged: [],
            reason: "",
          };
        }),
      })),
    };
  }

  #countingClock(): Clock {
    const clock = this.#clock;
    return {
      nowMs: () => clock.nowMs(),
      wallMs: () => clock.wallMs(),
      soon: (callback) => clock.soon(callback),
      after: (delayMs, callback) => {
        let live = true;
        const end = (): void => {
          if (live) this.clientTimers--;
          live = false;
          timer.cancel();
        };
        const timer = clock.after(delayMs, () => {
          end();
          callback();
        });
        this.clientTimers++;
        return { cancel: end };
      },
    };
  }
}

/** A cluster with the topic "t", its partition 0 as `log`, and a client. */
export async function scripted(topic: Parameters<ScriptedCluster["create"]>[1] = {}, options = {}) {
  const cluster = new ScriptedCluster();
  const log = cluster.create("t", topic);
  return { cluster, log, client: await cluster.connect(options) };
}

/** The result or the error, so that a send can fail before the test looks at it. */
export function outcomeOf<T>(promise: Promise<T>): Promise<T | TidemarkError> {
  return promise.catch((error: TidemarkError) => error);
}

export function numbered(count: number, prefix = ""): string[] {
  return Array.from({ length: count }, (_, index) => `${prefix}${index}`);
}
