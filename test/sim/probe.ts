import type { BrokerConnection } from "../../src/client/transport.js";
import type { PartitionRecord } from "../../src/metadata/records.js";
import type { PartitionTarget } from "../../src/platform/broker-api.js";
import { isUncertain, TidemarkError } from "../../src/platform/errors.js";
import { batchesIn } from "../../src/records/batch.js";
import { BatchBuilder } from "../../src/records/builder.js";
import { decodeBatch } from "../../src/records/decode.js";
import { replicaIn } from "./checker/cluster-checker.js";
import type { History } from "./checker/history.js";
import type { SimCluster } from "./cluster.js";
import { type KeyedRecords, keyOf, nameOf } from "./keyed-records.js";
import { simulatedEpochMs } from "./scheduler.js";
import type { SimRandom } from "./sim-random.js";

/**
 * A client without manners. It goes straight to whichever broker believes that it leads, deposed or not, names no
 * epoch and never retries. It knows topics by id, so it can also follow one that is deleted and created again.
 */
export class Probe {
  readonly #cluster: SimCluster;
  readonly #history: History;
  readonly #random: SimRandom;
  readonly #nextValue: () => string;
  readonly #records: KeyedRecords;
  #readers = 0;

  constructor(cluster: SimCluster, history: History, nextValue: () => string, records: KeyedRecords) {
    this.#records = records;
    this.#cluster = cluster;
    this.#history = history;
    this.#random = cluster.world.random.fork("probe");
    this.#nextValue = nextValue;
  }

  /** Writes to one partition and reads its tail. */
  async poke(): Promise<void> {
    const { metadata, nodes } = this.#cluster;
    const writable = metadata.partitions.filter(({ topicId }) => !metadata.topics.get(topicId)?.name.startsWith("__"));
    if (writable.length === 0) return;
    const record = this.#random.pick(writable);
    const topic = metadata.topics.get(record.topicId)?.name ?? "";
    const target = { topic, topicId: record.topicId, partition: record.partition };
    const log = topic === "scratch" ? `${topic}-${record.topicId}/${record.partition}` : `${topic}/${record.partition}`;
    const claimants = nodes.filter((node) => replicaIn(node.inspect(), record)?.role === "leader");
    const node = this.#random.pick(claimants.length > 0 ? claimants : nodes);
    const mark = replicaIn(node.inspect(), record)?.log?.highWaterMark ?? 0;
    await this.#visit(node.nodeId, (broker) =>
      Promise.all([this.#write(broker, target, log), this.#read(broker, target, log, Math.max(0, mark - 3))]),
    );
  }

  /** Asks for the end offset until there is an answer, which the cluster's checker judges. */
  async questionNewLeader({ topicId, partition, leader }: PartitionRecord, delayMs: number): Promise<void> {
    const topic = this.#cluster.metadata.topics.get(topicId)?.name ?? "";
    await this.#visit(leader, async (broker) => {
      for (let attempt = 0; attempt < 6; attempt++) {
        if (await broker.findOffset({ topic, topicId, partition, at: "latest" }).catch(refusal)) return;
        await this.#cluster.scheduler.sleep(delayMs * (2 ** attempt - 1));
      }
    });
  }

  async #visit(nodeId: number, action: (broker: BrokerConnection) => Promise<unknown>): Promise<void> {
    const broker = this.#cluster.connect(nodeId);
    const patience = this.#cluster.scheduler.after(2 * this.#cluster.settings.failureTimeoutMs, () => broker.close());
    await action(broker);
    patience.cancel();
    broker.close();
  }

  async #write(broker: BrokerConnection, target: PartitionTarget, log: string): Promise<void> {
    const value = this.#nextValue();
    const builder = new BatchBuilder();
    const record = this.#records.record(target.topic, value);
    builder.add({ ...record, timestampMs: simulatedEpochMs + Math.floor(this.#cluster.scheduler.nowMs) });
    const write = this.#history.send({
      log,
      value,
      ...keyOf(record),
      producer: "probe",
      acks: "all",
      once: true,
      ordered: false,
    });
    const timeoutMs = this.#cluster.settings.failureTimeoutMs * this.#random.pick([0.1, 1.5]);
    await broker.produce({ ...target, batch: builder.build(), acks: "all", timeoutMs }).then(
      ({ baseOffset }) => write.acknowledged(baseOffset),
      (error: unknown) => {
        if (!(error instanceof TidemarkError)) throw error;
        write.failed({ mayHaveLanded: isUncertain(error.code) });
      },
    );
  }

  async #read(broker: BrokerConnection, target: PartitionTarget, log: string, offset: number): Promise<void> {
    const maxBytes = 4096;
    const request = { partitions: [{ ...target, offset, maxBytes }], minBytes: 0, maxBytes, maxWaitMs: 0 };
    const [result] = (await broker.fetch(request).catch(refusal)) ?? [];
    if (result === undefined || result.error !== undefined) return;
    const reader = `probe-${++this.#readers}`;
    for (const record of result.batches.flatMap(recordsIn)) {
      this.#history.read({ log, reader, offset: record.offset, value: nameOf(record) });
    }
  }
}

function recordsIn(bytes: Buffer): ReturnType<typeof decodeBatch> {
  return [...batchesIn(bytes)].flatMap((batch) => decodeBatch(batch.bytes));
}

function refusal(error: unknown): undefined {
  if (!(error instanceof TidemarkError)) throw error;
  return undefined;
}
