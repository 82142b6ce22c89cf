import { type Command, InvalidArgumentError, Option } from "commander";
import type { Client } from "../client/index.js";
import type { Acks } from "../platform/broker-api.js";
import { messageOf, TidemarkError } from "../platform/errors.js";
import { encodingNamed } from "../platform/text-encoding.js";
import { formatBytes } from "../platform/units.js";
import type { Compression } from "../records/compression.js";
import { wholeNumber } from "./arguments.js";
import { type ClientFlags, clientCommand, withClient } from "./client-command.js";
import { count, examples } from "./format.js";
import { type InputSource, inputSource } from "./input-source.js";
import { describeLines } from "./line-ledger.js";
import type { LineProduction, ProduceReport } from "./produce-lines.js";
import { interruption, note, printJson, withProgress } from "./terminal.js";

interface ProduceFlags extends ClientFlags {
  readonly keyField?: string;
  readonly partition?: number;
  readonly tombstones?: boolean;
  readonly spread?: boolean;
  readonly acks: "all" | "1" | "0";
  readonly compression: Compression;
  readonly encoding?: string;
  readonly raw?: boolean;
}

const acksByName: Record<ProduceFlags["acks"], Acks> = { all: "all", 1: 1, 0: 0 };
const compressions: readonly Compression[] = ["none", "gzip", "snappy", "lz4", "zstd"];
/** Unacknowledged bytes at which reading pauses. It also bounds how much can be in doubt after a failure. */
const bufferBytes = 4 * 1024 * 1024;

export function registerProduce(program: Command): void {
  clientCommand(program, "produce <topic> [file]", "Write a record per line, from a file or standard input.")
    .option("--key-field <name>", "take each key from this field of a JSON line; a.b reaches into objects")
    .option("--tombstones", "delete keys from a compacted topic: each line, or its --key-field, gets a null value")
    .option(
      "--partition <n>",
      "write to this partition (default: by key; without keys 0, to keep order)",
      wholeNumber(0),
    )
    .addOption(
      new Option("--spread", "without keys, use all partitions and give up order").conflicts([
        "keyField",
        "tombstones",
        "partition",
      ]),
    )
    .addOption(
      new Option("--acks <level>", "wait for the commit, the leader's disk or its memory")
        .choices(["all", "1", "0"])
        .default("all"),
    )
    .addOption(new Option("--compression <codec>", "how to compress batches").choices(compressions).default("none"))
    .option("--encoding <name>", "the input's encoding, if it is neither UTF-8 nor UTF-16", encoding)
    .addOption(new Option("--raw", "split at LF only, and keep every other byte and blank lines").conflicts("encoding"))
    .addHelpText(
      "after",
      examples(
        "tidemark produce orders orders.jsonl --key-field id",
        "echo o-17 | tidemark produce orders --tombstones",
        "tail -F app.log | tidemark produce logs --compression zstd",
        "tidemark produce names export.txt --encoding windows-1252",
      ),
    )
    .action(produce);
}

function encoding(label: string): string {
  const name = encodingNamed(label);
  if (name !== undefined) return name;
  throw new InvalidArgumentError("Expected an encoding such as windows-1252, iso-8859-2, shift_jis, gbk or utf-16le.");
}

async function produce(topic: string, file: string | undefined, flags: ProduceFlags): Promise<void> {
  const source = inputSource(file);
  const typed = file === undefined && process.stdin.isTTY === true;
  const { report, destination } = await withClient(flags, async (client) => {
    const { production, destination } = await prepare(client, topic, flags);
    interruption().addEventListener("abort", () => production.interrupt());
    if (typed) note("Type one record per line. Ctrl-D ends.");
    const running = production.run(source);
    return { destination, report: await (typed ? running : withProgress(() => progressOf(production), running)) };
  });

  const problem = problemOf(report, source);
  if (flags.json) {
    const { failure: _, ...facts } = report;
    printJson({ topic, ...facts, error: problem });
  }
  if (problem !== undefined) throw new Error(explain(problem, report));
  if (flags.json) return;
  const skipped = report.blankLines === 0 ? "" : ` Skipped ${count(report.blankLines, "blank line")}.`;
  const size = `${count(report.records, "record")} (${formatBytes(report.bytes)})`;
  note(`Wrote ${flags.tombstones ? count(report.records, "tombstone") : size} to ${destination}.${skipped}`);
}

async function prepare(
  client: Client,
  topic: string,
  flags: ProduceFlags,
): Promise<{ production: LineProduction; destination: string }> {
  const { LineProduction } = await import("./produce-lines.js");
  const { settings, partitions } = await client.admin.describeTopic(topic);
  // Only one partition gives the lines back in the order that they went in, from one run to the next too.
  const keyed = flags.keyField !== undefined || flags.tombstones;
  const partition = flags.partition ?? (keyed || flags.spread ? undefined : 0);
  if (partition !== undefined && partition >= partitions.length) {
    const has = `${count(partitions.length, "partition")}, numbered from 0`;
    throw new TidemarkError("PARTITION_NOT_FOUND", `${topic} has no partition ${partition}; it has ${has}.`);
  }
  const producer = client.producer({
    acks: acksByName[flags.acks],
    compression: flags.compression,
    deliveryTimeoutMs: flags.timeout,
    bufferBytes,
    // `ready()` holds the reading back; this only has to admit the longest line that a topic can take.
    maxBufferBytes: 16 * bufferBytes + Number(settings["max.message.bytes"]),
  });
  const production = new LineProduction(producer, {
    topic,
    partition,
    keyField: flags.keyField,
    tombstones: flags.tombstones === true,
    raw: flags.raw === true,
    encoding: flags.encoding,
    maxLineBytes: Number(settings["max.message.bytes"]),
  });
  const named = partition !== undefined && partitions.length > 1;
  return { production, destination: named ? `partition ${partition} of ${topic}` : topic };
}

function progressOf({ progress: { checking, records, total } }: LineProduction): string {
  if (total === undefined) return `Wrote ${count(records, "record")}`;
  if (checking) return `Checked ${count(total, "line")}`;
  return `Wrote ${records.toLocaleString("en-US")} of ${count(total, "record")}`;
}

/** Ctrl-C is the usual way to end a pipe such as `tail -F`, but it leaves a file half written. */
function problemOf(report: ProduceReport, source: InputSource): string | undefined {
  if (report.failure !== undefined) return messageOf(report.failure);
  return source.repeatable && report.unsentFromLine !== undefined ? "Interrupted." : undefined;
}

export function explain(problem: string, { written, maybeWritten, notWritten, unsentFromLine }: ProduceReport): string {
  if (written.length + maybeWritten.length === 0) return `${problem} Nothing was written.`;
  const refused = notWritten.length === 0 ? [] : [describeLines(notWritten)];
  const unsent = unsentFromLine === undefined ? [] : [`everything from line ${unsentFromLine} on`];
  return [
    problem,
    `Written: ${describeLines(written)}.`,
    ...(maybeWritten.length === 0 ? [] : [`May have been written: ${describeLines(maybeWritten)}.`]),
    `Not written: ${[...refused, ...unsent].join(", and ") || "none"}.`,
  ].join("\n");
}
