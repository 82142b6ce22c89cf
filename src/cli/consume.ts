import type { Command } from "commander";
import type { Consumer } from "../client/api.js";
import type { StartingPoint } from "../client/options.js";
import { startingPoint, wholeNumber } from "./arguments.js";
import { type ClientFlags, clientCommand, withClient } from "./client-command.js";
import { statDescriptor } from "./descriptor.js";
import { count, examples } from "./format.js";
import { renderRecords } from "./record-output.js";
import { interruption, withProgress, writeOut } from "./terminal.js";

interface ConsumeFlags extends ClientFlags {
  readonly from?: StartingPoint;
  readonly follow?: boolean;
  readonly partition?: number[];
  readonly max?: number;
}

/** How long, after Ctrl-C, a reader such as a pager gets to take the output that is already on its way. */
const drainMs = 1000;

export function registerConsume(program: Command): void {
  clientCommand(program, "consume <topic>", "Print a topic's records, a value per line.")
    .option(
      "--from <start>",
      "earliest (the default), latest, an offset, an ISO 8601 time, or an age such as 15m",
      (text) => startingPoint(text, Date.now()),
    )
    .option("--follow", "wait for new records instead of stopping at the end")
    .option("--partition <n>", "read only this partition; may be repeated", (text, earlier: number[] = []) => [
      ...new Set([...earlier, wholeNumber(0)(text)]),
    ])
    .option("--max <n>", "stop after this many records", wholeNumber(1, Number.MAX_SAFE_INTEGER))
    .addHelpText(
      "after",
      examples(
        "tidemark consume orders > orders.jsonl",
        "tidemark consume orders --from latest --follow",
        "tidemark consume orders --from 2026-03-01T09:30:00Z --json",
        "tidemark consume orders --partition 2 --from 1500 --max 10",
      ),
    )
    .action(consume);
}

async function consume(topic: string, flags: ConsumeFlags): Promise<void> {
  await withClient(flags, async (client) => {
    const consumer = client.consume(topic, { from: flags.from, follow: flags.follow, partitions: flags.partition });
    interruption().addEventListener("abort", () => {
      consumer.close();
      setTimeout(() => process.exit(0), drainMs).unref();
    });
    const progress = { records: 0 };
    const printing = print(consumer, flags, progress);
    // The other end of a pipe may well print to this terminal, so progress is only for output to a file.
    if (statDescriptor(1).isFile()) await withProgress(() => `Read ${count(progress.records, "record")}`, printing);
    else await printing;
  });
}

async function print(consumer: Consumer, flags: ConsumeFlags, progress: { records: number }): Promise<void> {
  const max = flags.max ?? Number.POSITIVE_INFINITY;
  const style = { json: flags.json === true, terminal: process.stdout.isTTY === true };
  for await (const batch of consumer.batches()) {
    const records = batch.slice(0, max - progress.records);
    const stillRead = await writeOut(renderRecords(records, style));
    progress.records += records.length;
    if (!stillRead || progress.records >= max) return;
  }
}
