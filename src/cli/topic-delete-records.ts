import type { Command } from "commander";
import type { Client, LogPoint } from "../client/index.js";
import { TidemarkError } from "../platform/errors.js";
import { partitionList, startingPoint } from "./arguments.js";
import { type ClientFlags, clientCommand, withClient } from "./client-command.js";
import { examples, table } from "./format.js";
import { canAsk, confirm, note, printJson, printLines } from "./terminal.js";

interface Flags extends ClientFlags {
  readonly before: LogPoint;
  readonly partition?: number[];
  readonly dryRun?: boolean;
  readonly yes?: boolean;
}

/** A partition's first offset, before and after. */
interface Cut {
  readonly partition: number;
  readonly from: number;
  readonly to: number;
}

export function registerDeleteRecords(topic: Command): void {
  clientCommand(topic, "delete-records <name>", "Delete a topic's oldest records.")
    .requiredOption("--before <place>", "an offset, an ISO 8601 time, an age such as 7d, or latest for all", (text) =>
      startingPoint(text, Date.now()),
    )
    .option("--partition <n>", "only this partition; may be repeated", partitionList)
    .option("--dry-run", "show where each partition would start and delete nothing")
    .option("--yes", "do not ask first on a terminal")
    .addHelpText(
      "after",
      examples(
        "tidemark topic delete-records orders --before 30d --dry-run",
        "tidemark topic delete-records orders --partition 2 --before 1500",
      ),
    )
    .action(deleteRecords);
}

async function deleteRecords(name: string, flags: Flags): Promise<void> {
  const { dryRun = false } = flags;
  const partitions = await withClient(flags, async (client) => {
    const cuts = await plan(client, name, flags);
    if (dryRun) return cuts;
    if (!flags.yes && canAsk()) {
      note(...cutsTable(cuts));
      if (!(await confirm(`Delete these records of ${name}?`))) throw new Error("Nothing was deleted.");
    }
    return carryOut(client, name, cuts);
  });
  if (flags.json) return printJson({ name, dryRun, partitions });
  printLines(cutsTable(partitions));
  if (dryRun) note("Nothing was deleted.");
}

/** Every partition is looked at first, so that a mistake in one deletes nothing in the others. */
async function plan(client: Client, name: string, { before, partition: chosen }: Flags): Promise<Cut[]> {
  const { partitions } = await client.admin.describeTopic(name);
  if (typeof before === "number" && chosen === undefined && partitions.length > 1) {
    const reason = `Each partition of ${name} has its own offsets. Name one with --partition, or give a time.`;
    throw new TidemarkError("INVALID_REQUEST", reason);
  }
  const cuts: Cut[] = [];
  for (const partition of chosen ?? partitions.map((each) => each.partition)) {
    const from = await client.offset(name, partition, "earliest");
    const limit = await client.offset(name, partition, typeof before === "number" ? "latest" : before);
    const to = typeof before === "number" ? before : limit;
    if (to > limit) {
      throw new TidemarkError("OFFSET_OUT_OF_RANGE", `${name}/${partition} ends at ${limit}. Nothing was deleted.`);
    }
    cuts.push({ partition, from, to: Math.max(from, to) });
  }
  return cuts;
}

async function carryOut({ admin }: Client, name: string, cuts: readonly Cut[]): Promise<Cut[]> {
  const done: Cut[] = [];
  try {
    for (const cut of cuts) done.push({ ...cut, to: await admin.deleteRecords(name, cut.partition, cut.to) });
  } catch (error) {
    if (done.length > 0) note("Deleted before the failure:", ...cutsTable(done));
    throw error;
  }
  return done;
}

function cutsTable(cuts: readonly Cut[]): string[] {
  const rows = cuts.map(({ partition, from, to }) => [partition, from, to]);
  return table(["PARTITION", "OLD-START", "NEW-START"], rows);
}
