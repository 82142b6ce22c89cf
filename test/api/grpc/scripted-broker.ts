import type { BrokerApi, FetchRequest, FetchResult, ProduceRequest } from "../../../src/platform/broker-api.js";
import { TidemarkError } from "../../../src/platform/errors.js";
import { readBatchHeader, stampBatch } from "../../../src/records/batch.js";
import { BatchBuilder } from "../../../src/records/builder.js";
import type { Compression } from "../../../src/records/compression.js";

export function batchOf(values: readonly (string | Buffer)[], compression: Compression = "none"): Buffer {
  const builder = new BatchBuilder({ compression });
  for (const value of values) builder.add({ key: null, value, timestampMs: 1000 });
  return builder.build();
}

const unscripted = (): Promise<never> => Promise.reject(new TidemarkError("INTERNAL", "This call is not scripted."));

/**
 * One log in memory behind every partition's name, for what a real broker cannot be made to do on cue. It keeps the
 * requests that it gets, and a test may replace any method.
 */
export class ScriptedBroker implements BrokerApi {
  readonly produced: ProduceRequest[] = [];
  readonly fetches: FetchRequest[] = [];
  readonly #batches: Buffer[] = [];
  readonly #parked = new Set<() => void>();
  #endOffset = 0;
  leaderEpoch = 3;

  get parkedFetches(): number {
    return this.#parked.size;
  }

  append(batch: Buffer): number {
    const baseOffset = this.#endOffset;
    stampBatch(batch, { baseOffset, leaderEpoch: this.leaderEpoch });
    this.#endOffset = readBatchHeader(batch).endOffset;
    this.#batches.push(batch);
    for (const wake of this.#parked) wake();
    return baseOffset;
  }

  produce: BrokerApi["produce"] = async (request) => {
    this.produced.push(request);
    return { baseOffset: this.append(request.batch), leaderEpoch: this.leaderEpoch, duplicate: false };
  };

  /** A wait ends with an append or an abort, never with time. */
  fetch: BrokerApi["fetch"] = async (request, signal) => {
    this.fetches.push(request);
    if (
      request.maxWaitMs > 0 &&
      !signal?.aborted &&
      request.partitions.every(({ offset }) => offset >= this.#endOffset)
    ) {
      await new Promise<void>((resolve) => {
        const wake = (): void => {
          this.#parked.delete(wake);
          resolve();
        };
        this.#parked.add(wake);
        signal?.addEventListener("abort", wake);
      });
    }
    return request.partitions.map(({ offset, maxBytes }) => this.#read(offset, Math.min(maxBytes, request.maxBytes)));
  };

  findOffset: BrokerApi["findOffset"] = async ({ at }) => ({
    offset: at === "latest" ? this.#endOffset : 0,
    timestampMs: undefined,
    leaderEpoch: this.leaderEpoch,
  });

  metadata: BrokerApi["metadata"] = async () => ({
    clusterId: "cluster",
    nodeId: 1,
    revision: 1,
    controller: undefined,
    brokers: [{ nodeId: 2, state: "active", grpc: "127.0.0.1:2", kafka: "", http: "", peer: "" }],
    topics: [],
  });

  newProducerId: BrokerApi["newProducerId"] = async () => 7;
  createTopic: BrokerApi["createTopic"] = unscripted;
  alterTopic: BrokerApi["alterTopic"] = unscripted;
  deleteTopic: BrokerApi["deleteTopic"] = unscripted;
  electLeader: BrokerApi["electLeader"] = unscripted;
  verifyPartition: BrokerApi["verifyPartition"] = unscripted;

  #read(offset: number, maxBytes: number): FetchResult {
    if (offset > this.#endOffset) {
      const details = { startOffset: 0, endOffset: this.#endOffset };
      return { error: new TidemarkError("OFFSET_OUT_OF_RANGE", `There is no offset ${offset}.`, details) };
    }
    const batches: Buffer[] = [];
    let bytes = 0;
    for (const batch of this.#batches) {
      if (readBatchHeader(batch).endOffset <= offset) continue;
      bytes += batch.length;
      if (batches.length > 0 && bytes > maxBytes) break;
      batches.push(batch);
    }
    return { topicId: "id", leaderEpoch: this.leaderEpoch, logStartOffset: 0, highWaterMark: this.#endOffset, batches };
  }
}
