import { writeFileSync } from "node:fs";
import { type Command, Option } from "commander";
import type { Client, ConsumerRecord, LogPoint } from "../client/index.js";
import { messageOf } from "../platform/errors.js";
import { nonEmpty, partitionList, startingPoint, wholeNumber } from "./arguments.js";
import { type ClientFlags, clientCommand, withClient } from "./client-command.js";
import { statDescriptor } from "./descriptor.js";
import { count, examples } from "./format.js";
import { renderRecords } from "./record-output.js";
import { interruption, note, withProgress, writeOut } from "./terminal.js";

interface ConsumeFlags extends ClientFlags {
  readonly from?: LogPoint;
  readonly follow?: boolean;
  readonly partition?: number[];
  readonly max?: number;
  readonly keys?: boolean;
  readonly null?: string;
  readonly group?: string;
  readonly instanceId?: string;
  readonly clientId?: string;
}

interface Source {
  readonly batches: AsyncIterable<readonly ConsumerRecord[]>;
  /** Output ends with this record, though its batch may go on. */
  readonly endWith?: (record: ConsumerRecord) => Promise<void>;
}

/** How long, after Ctrl-C, a reader such as a pager gets to take the output that is already on its way. */
const drainMs = 1000;
/** How long the last commit may take after that. */
const lastCommitMs = 5000;

export function registerConsume(program: Command): void {
  clientCommand(program, "consume <topic...>", "Print a topic's records, a value per line.")
    .option(
      "--from <start>",
      "earliest (the default), latest, an offset, an ISO 8601 time, or an age such as 15m",
      (text) => startingPoint(text, Date.now()),
    )
    .option("--follow", "wait for new records instead of stopping at the end")
    .option("--partition <n>", "read only this partition; may be repeated", partitionList)
    .option("--max <n>", "stop after this many records", wholeNumber(1, Number.MAX_SAFE_INTEGER))
    .addOption(new Option("--keys", "print each key and a tab before its value").conflicts("json"))
    .addOption(new Option("--null <text>", "print this for a null key or value, as in a tombstone").conflicts("json"))
    .addOption(
      new Option("--group <id>", "share the partitions with this group, and go on from its offsets where it has any")
        .argParser(nonEmpty)
        .conflicts("partition"),
    )
    .option("--instance-id <name>", "with --group: keep this member's partitions across a quick restart", nonEmpty)
    .option("--client-id <name>", "with --group: the name that `group describe` shows", nonEmpty)
    .addHelpText(
      "after",
      examples(
        "tidemark consume orders > orders.jsonl",
        "tidemark consume orders --from latest --follow",
        "tidemark consume orders --from 2026-03-01T09:30:00Z --json",
        "tidemark consume orders --partition 2 --from 1500 --max 10",
        "tidemark consume orders refunds --group billing --follow",
        "tidemark consume prices --keys --null DELETED",
      ),
    )
    .action(consume);
}

async function consume(topics: [string, ...string[]], flags: ConsumeFlags, command: Command): Promise<void> {
  const { group } = flags;
  if (group === undefined && topics.length > 1) command.error("error: several topics need --group");
  if (group === undefined && (flags.instanceId ?? flags.clientId) !== undefined) {
    command.error("error: --instance-id and --client-id need --group");
  }
  await withClient(flags, async (client) => {
    const source = group === undefined ? alone(client, topics[0], flags) : inGroup(client, topics, group, flags);
    const progress = { records: 0 };
    const toFile = statDescriptor(1).isFile();
    const printing = print(source, flags, progress, toFile ? writeToFile : writeOut);
    // The other end of a pipe may well print to this terminal, so progress is only for output to a file.
    await (toFile ? withProgress(() => `Read ${count(progress.records, "record")}`, printing) : printing);
  });
}

function alone(client: Client, topic: string, { from, follow, partition: partitions }: ConsumeFlags): Source {
  const consumer = client.consume(topic, { from, follow, partitions });
  interruption().addEventListener("abort", () => {
    consumer.close();
    setTimeout(() => process.exit(0), drainMs).unref();
  });
  return { batches: consumer.batches() };
}

/** The loop asks for a batch only once stdout has taken the last, and so nothing else is ever committed. */
function inGroup(client: Client, topics: readonly string[], group: string, flags: ConsumeFlags): Source {
  const { from, follow, instanceId, clientId } = flags;
  const consumer = client.consume(topics, {
    ...{ group, from, follow, instanceId, clientId },
    onReset: ({ topic, partition, to, error }) =>
      note(error.message, `Going on at offset ${to} of ${topic}/${partition}.`),
    onLost: () => note("Lost touch with the group. Joining again; records since the last commit will be repeated."),
    onCommitFailed: (error) => note(error.message),
  });
  const leaveAndExit = (): Promise<never> =>
    consumer.close({ signal: AbortSignal.timeout(lastCommitMs) }).then(
      () => process.exit(),
      (error: unknown) => {
        note(messageOf(error), "The last records may not be committed, and would then be read again.");
        process.exit(1);
      },
    );
  interruption().addEventListener("abort", () => {
    consumer.stop();
    setTimeout(leaveAndExit, drainMs).unref();
  });
  return { batches: consumer.batches(), endWith: (record) => consumer.commit(record) };
}

async function print(
  source: Source,
  flags: ConsumeFlags,
  progress: { records: number },
  write: (data: string | Buffer) => boolean | Promise<boolean>,
): Promise<void> {
  const max = flags.max ?? Number.POSITIVE_INFINITY;
  const style = {
    json: flags.json === true,
    terminal: process.stdout.isTTY === true,
    keys: flags.keys,
    null: flags.null,
  };
  for await (const batch of source.batches) {
    const records = batch.slice(0, max - progress.records);
    if (!(await write(renderRecords(records, style)))) return;
    progress.records += records.length;
    const last = records.at(-1);
    if (last !== undefined && progress.records >= max) return await source.endWith?.(last);
  }
}

/** When a disk fills up, `process.stdout` takes a write that was cut short for a whole one. */
function writeToFile(data: string | Buffer): true {
  try {
    writeFileSync(1, Buffer.isBuffer(data) ? data : Buffer.from(data));
    return true;
  } catch (error) {
    throw new Error(`Cannot write to standard output: ${messageOf(error)}`, { cause: error });
  }
}
