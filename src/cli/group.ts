import type { Command } from "commander";
import type { GroupDescription } from "../client/descriptions.js";
import type { LogPoint } from "../client/options.js";
import { nonEmpty, partitionList, startingPoint } from "./arguments.js";
import { type ClientFlags, clientCommand, withClient } from "./client-command.js";
import { count, examples, table } from "./format.js";
import { canAsk, confirm, note, printJson, printLines } from "./terminal.js";

interface ResetFlags extends ClientFlags {
  readonly to: LogPoint;
  readonly topic?: string;
  readonly partition?: number[];
  readonly dryRun?: boolean;
}

interface DeleteFlags extends ClientFlags {
  readonly topic?: string;
  readonly yes?: boolean;
}

export function registerGroup(program: Command): void {
  const group = program
    .command("group")
    .description("List, describe, reset and delete consumer groups.")
    .addHelpText("after", examples("tidemark group list", "tidemark group describe billing"));
  const about = (name: string, description: string): Command =>
    clientCommand(group, name, description).argument("<group>", "the group's id", nonEmpty);

  clientCommand(group, "list", "List the groups.")
    .addHelpText("after", examples("tidemark group list", "tidemark group list --json"))
    .action(list);

  about("describe", "Show a group's members, committed offsets and lag.")
    .addHelpText("after", examples("tidemark group describe billing", "tidemark group describe billing --json"))
    .action(describe);

  about("reset", "Move the committed offsets of a group that has no members.")
    .requiredOption("--to <place>", "earliest, latest, an offset, an ISO 8601 time, or an age such as 15m", (text) =>
      startingPoint(text, Date.now()),
    )
    .option("--topic <name>", "only this topic (default: all in which the group has an offset)")
    .option("--partition <n>", "only this partition of --topic; may be repeated", partitionList)
    .option("--dry-run", "show the new offsets and change nothing")
    .addHelpText(
      "after",
      examples(
        "tidemark group reset billing --to earliest",
        "tidemark group reset billing --to 2h --topic orders --dry-run",
        "tidemark group reset billing --to 1500 --topic orders --partition 2",
      ),
    )
    .action(reset);

  about("delete", "Delete a group that has no members, and its offsets.")
    .option("--topic <name>", "delete only the offsets in this topic, which no member may be reading")
    .option("--yes", "do not ask first on a terminal")
    .addHelpText("after", examples("tidemark group delete billing", "tidemark group delete billing --topic orders"))
    .action(remove);
}

async function list(flags: ClientFlags): Promise<void> {
  const groups = await withClient(flags, ({ admin }) => admin.listGroups());
  if (flags.json) return printJson(groups);
  if (groups.length === 0) return note("There are no groups. `tidemark consume TOPIC --group NAME` starts one.");
  const rows = groups.map((group) => [group.groupId, group.state, group.protocolType, group.coordinator]);
  printLines(table(["GROUP", "STATE", "TYPE", "COORDINATOR"], rows));
}

async function describe(id: string, flags: ClientFlags): Promise<void> {
  const group = await withClient(flags, ({ admin }) => admin.describeGroup(id));
  if (flags.json) return printJson(group);
  printLines(descriptionLines(group));
}

function descriptionLines(group: GroupDescription): string[] {
  const members = group.members.map((member) => [
    member.memberId,
    member.instanceId,
    member.clientId,
    member.clientHost,
    member.assignment.length,
  ]);
  const partitions = group.partitions.map((each) => [
    each.topic,
    each.partition,
    each.committedOffset,
    each.endOffset,
    each.lag,
    each.lagSeconds?.toFixed(1),
    each.memberId,
  ]);
  const section = (header: string[], rows: Parameters<typeof table>[1]): string[] =>
    rows.length === 0 ? [] : ["", ...table(header, rows)];
  return [
    `Group        ${group.groupId}`,
    `State        ${group.state}, with ${count(members.length, "member")} in generation ${group.generation}`,
    `Assignor     ${group.assignor ?? "-"}`,
    `Coordinator  broker ${group.coordinator}`,
    ...section(["MEMBER", "INSTANCE", "CLIENT", "HOST", "PARTITIONS"], members),
    ...section(["TOPIC", "PARTITION", "COMMITTED", "END", "LAG", "LAG-SECONDS", "MEMBER"], partitions),
  ];
}

async function reset(id: string, flags: ResetFlags, command: Command): Promise<void> {
  const { to, topic, partition: partitions, dryRun = false } = flags;
  if (partitions !== undefined && topic === undefined) command.error("error: --partition needs --topic");
  const offsets = await withClient(flags, ({ admin }) => admin.resetGroup(id, { to, topic, partitions, dryRun }));
  if (offsets.length === 0) throw new Error(`Group ${JSON.stringify(id)} has no offsets. Name a topic with --topic.`);
  if (flags.json) return printJson({ groupId: id, dryRun, offsets });
  const rows = offsets.map((each) => [each.topic, each.partition, each.from, each.to]);
  printLines(table(["TOPIC", "PARTITION", "FROM", "TO"], rows));
  note(dryRun ? "Nothing was changed." : `Reset ${count(offsets.length, "offset")} of group ${id}.`);
}

async function remove(id: string, flags: DeleteFlags): Promise<void> {
  const { topic } = flags;
  const what = topic === undefined ? `group ${id} and its offsets` : `the offsets of group ${id} in ${topic}`;
  await withClient(flags, async ({ admin }) => {
    if (!flags.yes && canAsk()) {
      // Fails for a mistyped id, so that nobody is asked about a group that does not exist.
      await admin.describeGroup(id);
      if (!(await confirm(`Delete ${what}?`))) throw new Error("Nothing was deleted.");
    }
    await admin.deleteGroup(id, { topic });
  });
  if (flags.json) return printJson({ groupId: id, topic, deleted: true });
  note(`Deleted ${what}.`);
}
