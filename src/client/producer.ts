import { TidemarkError } from "../platform/errors.js";
import type { Producer } from "./api.js";
import { checkTopicName, invalid } from "./arguments.js";
import type { Cluster } from "./cluster.js";
import type { Topic } from "./cluster-view.js";
import type { CallOptions, ProducerOptions } from "./options.js";
import { type OutgoingRecord, outgoingRecord, weightOf } from "./outgoing-record.js";
import type { PartitionSender, ProducerContext } from "./partition-sender.js";
import { ProduceError } from "./produce-error.js";
import { producerSettings } from "./producer-settings.js";
import { GroupReceipt, SingleReceipt } from "./receipts.js";
import type { Delivery, ProducerRecord } from "./records.js";
import { aborted, asTidemarkError, clientClosed } from "./retry-policy.js";
import { SendBuffer } from "./send-buffer.js";
import { ProducerIds } from "./sequencer.js";
import { SignalWatch, unlessAborted } from "./signals.js";
import { TopicInbox } from "./topic-inbox.js";
import { TopicWriter } from "./topic-writer.js";

/** The client's side. It knows only the producers that hold records, so one that is dropped unclosed is not kept. */
export interface ProducerOwner {
  readonly closing: boolean;
  readonly busy: Set<Producer>;
}

interface LookUp {
  readonly inbox: TopicInbox;
  readonly cancel: AbortController;
  readonly done: Promise<void>;
}

export class BatchingProducer implements Producer {
  readonly #owner: ProducerOwner;
  readonly #context: ProducerContext;
  readonly #writers = new Map<string, TopicWriter>();
  /** Writers of deleted topics, while their last batches settle. */
  readonly #retired = new Set<TopicWriter>();
  readonly #lookUps = new Map<string, LookUp>();
  readonly #due = new Set<PartitionSender>();
  readonly #signals = new SignalWatch(() => this.#noteAbort());
  #tickEndScheduled = false;
  #abortsToSweep = false;
  #closed = false;

  constructor(cluster: Cluster, owner: ProducerOwner, options: ProducerOptions) {
    const settings = producerSettings(options, cluster.settings.requestTimeoutMs);
    this.#owner = owner;
    this.#context = {
      cluster,
      settings,
      ids: new ProducerIds(),
      buffer: new SendBuffer(settings, (busy) => (busy ? owner.busy.add(this) : owner.busy.delete(this))),
      schedule: (sender) => {
        this.#due.add(sender);
        this.#scheduleTickEnd();
      },
    };
  }

  get bufferedBytes(): number {
    return this.#context.buffer.bytes;
  }

  send(topic: string, record: ProducerRecord, options?: CallOptions): Promise<Delivery> {
    const signal = options?.signal;
    const delivery = new Promise<Delivery>((resolve, reject) => {
      try {
        this.#admit(topic, signal);
        const receipt = new SingleReceipt(signal, resolve, reject);
        const outgoing = outgoingRecord(record, receipt, 0, this.#context.cluster.clock);
        this.#context.buffer.take(weightOf(outgoing));
        this.#route(topic, outgoing);
      } catch (error) {
        reject(error instanceof TidemarkError ? new ProduceError(error, false) : error);
      }
    });
    return signal === undefined ? delivery : this.#signals.during(delivery, signal);
  }

  sendMany(topic: string, records: readonly ProducerRecord[], options?: CallOptions): Promise<Delivery[]> {
    const signal = options?.signal;
    const { cluster, buffer } = this.#context;
    const deliveries = new Promise<Delivery[]>((resolve, reject) => {
      if (!Array.isArray(records)) throw new ProduceError(invalid("The list of records", records, "an array"), false);
      try {
        this.#admit(topic, signal);
        if (records.length === 0) return resolve([]);
        const receipt = new GroupReceipt(records.length, signal, resolve, reject);
        const outgoing = Array.from(records, (record, slot) => outgoingRecord(record, receipt, slot, cluster.clock));
        buffer.take(outgoing.reduce((bytes, record) => bytes + weightOf(record), 0));
        for (const record of outgoing) this.#route(topic, record);
      } catch (error) {
        if (!(error instanceof TidemarkError)) throw error;
        reject(new ProduceError(error, false, new Array(records.length).fill(new ProduceError(error, false))));
      }
    });
    return signal === undefined ? deliveries : this.#signals.during(deliveries, signal);
  }

  ready(options?: CallOptions): Promise<void> {
    const { buffer } = this.#context;
    if (buffer.full) for (const sender of this.#senders()) sender.hurry();
    return unlessAborted(buffer.whenRoom(), "Waiting for room in the producer", options?.signal);
  }

  flush(options?: CallOptions): Promise<void> {
    const flushSenders = (): Promise<unknown> => Promise.all(this.#senders().map((sender) => sender.flush()));
    const lookUps = [...this.#lookUps.values()].map(({ done }) => done.then(flushSenders));
    const flushed = Promise.all([flushSenders(), ...lookUps]).then(() => {});
    return unlessAborted(flushed, "The flush", options?.signal);
  }

  async close(options?: CallOptions): Promise<void> {
    this.#closed = true;
    try {
      await this.flush(options);
    } catch (error) {
      const reason = asTidemarkError(error);
      for (const { inbox } of this.#lookUps.values()) inbox.failAll(reason);
      for (const sender of this.#senders()) sender.failAll(reason);
      this.#cancelIdleLookUps();
    }
  }

  #admit(topic: string, signal: AbortSignal | undefined): void {
    if (this.#owner.closing) throw clientClosed();
    if (this.#closed)
      throw new TidemarkError("CLOSED", "The producer is closed; call client.producer() for a new one.");
    if (signal?.aborted) throw aborted("The send", signal);
    checkTopicName(topic);
  }

  #route(name: string, record: OutgoingRecord): void {
    // While earlier records wait, later ones queue behind them even if the topic has become known meanwhile.
    const waiting = this.#lookUps.size === 0 ? undefined : this.#lookUps.get(name);
    const topic = this.#context.cluster.view.topic(name);
    if (waiting !== undefined) waiting.inbox.hold(record);
    // A partition that the client has not heard of may have been added since it last looked.
    else if (topic === undefined || (record.partition ?? 0) >= topic.routes.length) this.#startLookUp(name, record);
    else this.#writerOf(topic).write(record);
  }

  #writerOf(topic: Topic): TopicWriter {
    const known = this.#writers.get(topic.info.name);
    if (known?.topic === topic) return known;
    if (known !== undefined) {
      this.#retired.add(known);
      Promise.all([...known.senders].map((sender) => sender.flush())).then(() => this.#retired.delete(known));
    }
    const writer = new TopicWriter(this.#context, topic);
    this.#writers.set(topic.info.name, writer);
    return writer;
  }

  #startLookUp(name: string, first: OutgoingRecord): void {
    const inbox = new TopicInbox(this.#context);
    const cancel = new AbortController();
    inbox.hold(first);
    this.#lookUps.set(name, { inbox, cancel, done: this.#lookUp(name, inbox, cancel.signal) });
  }

  async #lookUp(name: string, inbox: TopicInbox, signal: AbortSignal): Promise<void> {
    for (let leftMs = inbox.timeLeftMs; leftMs !== undefined; leftMs = inbox.timeLeftMs) {
      try {
        const timeoutMs = Math.max(1, Math.ceil(leftMs));
        const { cluster } = this.#context;
        const topic = await cluster.lookUp(name, {
          anyView: cluster.view.topic(name) === undefined,
          timeoutMs,
          signal,
        });
        if (!signal.aborted) inbox.moveTo(this.#writerOf(topic));
      } catch (thrown) {
        const error = asTidemarkError(thrown);
        if (error.retriable) inbox.dropExpired(error);
        else inbox.failAll(error);
      }
    }
    if (!signal.aborted) this.#lookUps.delete(name);
  }

  #cancelIdleLookUps(): void {
    for (const [name, { inbox, cancel }] of this.#lookUps) {
      if (inbox.timeLeftMs !== undefined) continue;
      this.#lookUps.delete(name);
      cancel.abort();
    }
  }

  #senders(): PartitionSender[] {
    return [...this.#writers.values(), ...this.#retired].flatMap((writer) => [...writer.senders]);
  }

  /** Finding the aborted records means visiting all of them, so the aborts of one tick share a visit. */
  #noteAbort(): void {
    this.#abortsToSweep = true;
    this.#scheduleTickEnd();
  }

  #scheduleTickEnd(): void {
    if (this.#tickEndScheduled) return;
    this.#tickEndScheduled = true;
    this.#context.cluster.clock.soon(() => this.#endTick());
  }

  #endTick(): void {
    this.#tickEndScheduled = false;
    if (this.#abortsToSweep) {
      this.#abortsToSweep = false;
      for (const { inbox } of this.#lookUps.values()) inbox.dropAborted();
      this.#cancelIdleLookUps();
      for (const sender of this.#senders()) sender.dropAborted();
    }
    const due = [...this.#due];
    this.#due.clear();
    for (const sender of due) sender.pump();
  }
}
