import { addAbortSignal, type Readable } from "node:stream";
import type { Producer } from "../client/api.js";
import { batchHeaderBytes } from "../records/batch.js";
import { recordSizeBound } from "../records/builder.js";
import { lineTooLong } from "./input-error.js";
import type { InputSource } from "./input-source.js";
import { bareKeyOf, keyOf } from "./key-field.js";
import type { LineRange } from "./line-ledger.js";
import { type Line, type LineOptions, LineReader } from "./line-reader.js";
import { type LineRecord, LineSender } from "./line-sender.js";

export interface ProduceJob extends LineOptions {
  readonly topic: string;
  readonly keyField: string | undefined;
  /** Each record has a null value, and the line as its key unless `keyField` is given. */
  readonly tombstones: boolean;
  readonly partition: number | undefined;
}

export interface ProduceReport {
  /** What was acknowledged. */
  readonly records: number;
  readonly bytes: number;
  readonly blankLines: number;
  readonly written: readonly LineRange[];
  readonly maybeWritten: readonly LineRange[];
  readonly notWritten: readonly LineRange[];
  /** Neither this line nor any after it was sent. Undefined if the whole input was. */
  readonly unsentFromLine: number | undefined;
  /** The first thing that went wrong. */
  readonly failure: unknown;
}

/** How long, after an interruption, records already sent may take to be acknowledged. */
const graceMs = 2000;
/** Bounds the objects in one call, which the producer's limit in bytes does not when lines are tiny. */
const maxRecordsPerSend = 8192;

/** One run of `produce`: checks the input if it can be read twice, then streams it. */
export class LineProduction {
  readonly #job: ProduceJob;
  readonly #producer: Producer;
  readonly #sender: LineSender;
  readonly #stop = new AbortController();
  readonly #giveUp = new AbortController();
  #failure: unknown;
  #checking = false;
  #checkedRecords: number | undefined;

  constructor(producer: Producer, job: ProduceJob) {
    this.#job = job;
    this.#producer = producer;
    this.#sender = new LineSender(producer, job.topic, (error) => this.#fail(error));
  }

  get progress(): { checking: boolean; records: number; total: number | undefined } {
    return { checking: this.#checking, records: this.#sender.written.records, total: this.#checkedRecords };
  }

  /** Stops reading. What was already sent gets a moment to be acknowledged. */
  interrupt(): void {
    this.#stop.abort();
    setTimeout(() => this.#giveUp.abort(), graceMs).unref();
  }

  async run(source: InputSource): Promise<ProduceReport> {
    const reader = new LineReader(this.#job);
    let sentAll = false;
    try {
      if (source.repeatable) await this.#check(source.open());
      for await (const records of this.#recordsIn(source.open(), reader)) {
        await this.#producer.ready({ signal: this.#stop.signal });
        // After a failure, every further line that is written widens the gap that the user has to mend.
        this.#stop.signal.throwIfAborted();
        this.#sender.send(records);
      }
      sentAll = true;
    } catch (error) {
      if (!this.#stop.signal.aborted) this.#fail(error);
    }
    await this.#sender.finish(this.#giveUp.signal);

    const { ledger, written, nextLine } = this.#sender;
    return {
      ...written,
      blankLines: reader.blankLines,
      written: ledger.ranges("written"),
      maybeWritten: ledger.ranges("maybeWritten"),
      notWritten: ledger.ranges("notWritten"),
      unsentFromLine: sentAll ? undefined : nextLine,
      failure: this.#failure,
    };
  }

  async #check(stream: Readable): Promise<void> {
    this.#checking = true;
    this.#checkedRecords = 0;
    for await (const records of this.#recordsIn(stream, new LineReader(this.#job))) {
      this.#checkedRecords += records.length;
    }
    this.#checking = false;
  }

  async *#recordsIn(stream: Readable, reader: LineReader): AsyncGenerator<LineRecord[]> {
    for await (const chunk of addAbortSignal(this.#stop.signal, stream)) yield* this.#toRecords(reader.read(chunk));
    yield* this.#toRecords(reader.end());
  }

  *#toRecords(lines: Iterable<Line>): Generator<LineRecord[]> {
    const records: LineRecord[] = [];
    try {
      for (const line of lines) {
        if (records.push(this.#toRecord(line)) === maxRecordsPerSend) yield records.splice(0);
      }
    } finally {
      // Every line before a bad one goes out, so that what is written does not depend on how a pipe cut its chunks.
      if (records.length > 0) yield records;
    }
  }

  #toRecord(line: Line): LineRecord {
    const { keyField, tombstones, raw, partition, maxLineBytes } = this.#job;
    let key: Buffer | string | null = null;
    if (keyField !== undefined) key = keyOf(line, keyField);
    else if (tombstones) key = raw ? line.bytes : bareKeyOf(line);
    const value = tombstones ? null : line.bytes;
    if (batchHeaderBytes + recordSizeBound({ key, value }) > maxLineBytes) {
      throw lineTooLong(line.number, maxLineBytes);
    }
    return { line: line.number, key, value, partition };
  }

  #fail(error: unknown): void {
    this.#failure ??= error;
    this.#stop.abort();
  }
}
