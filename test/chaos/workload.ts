import { setMaxListeners } from "node:events";
import { ProduceError, type Producer, TidemarkError } from "../../src/client/index.js";
import { type ErrorCode, isUncertain } from "../../src/platform/errors.js";
import { History } from "../sim/checker/history.js";
import { Violation } from "../sim/checker/violation.js";
import type { SimRandom } from "../sim/sim-random.js";
import { ReplicaFolder } from "./replica-folder.js";
import type { Stage } from "./stage.js";
import { minInSyncReplicas, type Target } from "./topics.js";

/** Each costs a read of three segments, so only this share of acknowledgements is held against the disks at once. */
const copyCheckChance = 0.05;

/** Producers, consumers and watchers, who record in the history all that they are told. */
export class Workload {
  readonly history = new History();
  readonly targets: readonly Target[];
  readonly #stage: Stage;
  readonly #random: SimRandom;
  readonly #writers: readonly { readonly name: string; readonly producer: Producer }[];
  readonly #acknowledgedEnds = new Map<Target, number>();
  readonly #tasks = new Set<Promise<unknown>>();
  readonly #stopping = new AbortController();
  #serial = 0;

  constructor(stage: Stage, targets: readonly Target[], random: SimRandom) {
    this.#stage = stage;
    this.targets = targets;
    this.#random = random;
    setMaxListeners(2 * targets.length + 10, this.#stopping.signal);
    // One retries through every fault. The other often gives up, and must then say truly whether its write can land.
    this.#writers = [
      { name: "patient", producer: stage.client.producer({ deliveryTimeoutMs: 120_000, requestTimeoutMs: 3000 }) },
      { name: "hasty", producer: stage.client.producer({ deliveryTimeoutMs: 1500, requestTimeoutMs: 700 }) },
    ];
    this.#repeat(25, () => this.#burst());
    this.#repeat(700, () => this.#reread(random.pick(targets)));
    for (const target of targets) {
      this.#repeat(200, () => this.#consume(target, { from: "earliest", records: Number.POSITIVE_INFINITY }));
      this.#repeat(400, () => this.#watchEnd(target));
    }
  }

  /** The offset after the last record that was acknowledged. */
  acknowledgedEnd(target: Target): number {
    return this.#acknowledgedEnds.get(target) ?? 0;
  }

  /** Requires every partition to take a write from a new producer. */
  async writeEverywhere(): Promise<void> {
    const writer = { name: `probe${++this.#serial}`, producer: this.#stage.client.producer() };
    for (const error of await Promise.all(this.targets.map((target) => this.#send(writer, target)))) {
      if (error !== undefined)
        throw new Violation("no-progress", `With no fault left, a write failed: ${error.message}`);
    }
    await writer.producer.close();
  }

  /** Waits until every write has its outcome, then reads every log from start to end and holds the history to it. */
  async finish(): Promise<void> {
    this.#stopping.abort();
    await Promise.all(this.#tasks);
    for (const { producer } of this.#writers) await producer.close();
    for (const target of this.targets) while (!(await this.#readBack(target))) await this.#stage.journal.sleep(200);
  }

  async #readBack({ topic, partition, log, retention }: Target): Promise<boolean> {
    const records = [];
    const consumer = this.#stage.client.consume(topic, { partitions: [partition] });
    try {
      for await (const { offset, value } of consumer) records.push({ offset, value: String(value) });
    } catch (error) {
      if (!(error instanceof TidemarkError)) throw error;
      if (retention && error.code === "OFFSET_OUT_OF_RANGE") return false;
      throw new Violation("no-progress", `Reading ${log} back failed: ${error.message}`);
    }
    this.history.verify(log, { startOffset: records[0]?.offset ?? 0, records, retention });
    return true;
  }

  #track(task: Promise<unknown>): void {
    const tracked = task.catch(this.#stage.journal.fail).finally(() => this.#tasks.delete(tracked));
    this.#tasks.add(tracked);
  }

  #repeat(meanRestMs: number, action: () => void | Promise<void>): void {
    const loop = async (): Promise<void> => {
      while (!this.#stopping.signal.aborted) {
        await action();
        await this.#stage.journal.sleep(this.#random.between(0, 2 * meanRestMs));
      }
    };
    this.#track(loop());
  }

  #burst(): void {
    const [writer, target] = [this.#random.pick(this.#writers), this.#random.pick(this.targets)];
    for (let left = this.#random.integer(1, 6); left > 0; left--) this.#track(this.#send(writer, target));
  }

  /** Resolves to the error, if the write failed in a way that faults explain. */
  async #send({ name, producer }: { name: string; producer: Producer }, target: Target): Promise<Error | undefined> {
    const { topic, partition, log, retention } = target;
    const value = `${name}-${++this.#serial};`.padEnd(this.#random.scale(16, 400), ".");
    const write = this.history.send({ log, value, producer: name, acks: "all", once: true, ordered: true });
    try {
      const { offset } = await producer.send(topic, { value, partition });
      write.acknowledged(offset);
      this.#acknowledgedEnds.set(target, Math.max(offset + 1, this.acknowledgedEnd(target)));
      if (!retention && this.#random.chance(copyCheckChance)) this.#checkCopies(target, { offset, value });
      return undefined;
    } catch (error) {
      if (!(error instanceof ProduceError)) throw error;
      expectPassing(`A write to ${log}`, error, retention && "UNKNOWN_PRODUCER");
      write.failed(error);
      return error;
    }
  }

  #checkCopies(target: Target, record: { offset: number; value: string }): void {
    const { brokers, oracle } = this.#stage;
    const holders = brokers.cluster.brokers
      .filter(({ id, dataDir }) => id === oracle.harmed || new ReplicaFolder(dataDir, target).holds(record))
      .map(({ id }) => id);
    if (holders.length >= minInSyncReplicas) return;
    const evidence = `Offset ${record.offset} of ${target.log} was acknowledged while only brokers [${holders}] had it.`;
    throw new Violation("too-few-copies", evidence);
  }

  /** Old records come from the disk, so this is what runs into damage. */
  async #reread(target: Target): Promise<void> {
    const end = this.acknowledgedEnd(target);
    if (end === 0) return;
    const from = target.retention ? "earliest" : this.#random.below(end);
    await this.#consume(target, { from, records: 30 });
  }

  async #consume(target: Target, { from, records }: { from: "earliest" | number; records: number }): Promise<void> {
    const { topic, partition, log, retention } = target;
    const reader = `consumer-${++this.#serial}`;
    const options = { partitions: [partition], from, follow: true, fetchBytes: 8192, signal: this.#stopping.signal };
    let count = 0;
    try {
      for await (const { offset, value } of this.#stage.client.consume(topic, options)) {
        this.history.read({ log, reader, offset, value: String(value) });
        if (++count === records) return;
      }
    } catch (error) {
      expectPassing(`Reading ${log} from ${from}`, error, retention && "OFFSET_OUT_OF_RANGE");
    }
  }

  async #watchEnd({ topic, partition, log }: Target): Promise<void> {
    try {
      const offset = await this.#stage.client.offset(topic, partition, "latest", { signal: this.#stopping.signal });
      this.history.sawEndOffset({ log, observer: "watcher", offset });
    } catch (error) {
      expectPassing(`Asking for the end of ${log}`, error);
    }
  }
}

/** Throws unless faults explain the error, or it has the code given. */
export function expectPassing(what: string, error: unknown, allowed: ErrorCode | false = false): void {
  if (!(error instanceof TidemarkError)) throw error;
  const { code, retriable, message } = error;
  if (code === allowed || retriable || (isUncertain(code) && code !== "INTERNAL")) return;
  const property = code === "LOG_TRUNCATED" ? "read-changed" : "unexpected-error";
  throw new Violation(property, `${what} failed with ${message}`, { cause: error });
}
