import type { Command } from "commander";
import type { TopicDescription, TopicSummary } from "../client/descriptions.js";
import { setting, wholeNumber } from "./arguments.js";
import { type ClientFlags, clientCommand, withClient } from "./client-command.js";
import { count, examples, table } from "./format.js";
import { isOffline, isUnderReplicated } from "./partition-health.js";
import { canAsk, confirm, note, printJson, printLines } from "./terminal.js";
import { registerDeleteRecords } from "./topic-delete-records.js";

interface CreateFlags extends ClientFlags {
  readonly partitions?: number;
  readonly replicas?: number;
  readonly set?: Record<string, string>;
}

interface AlterFlags extends ClientFlags {
  readonly partitions?: number;
  readonly set?: Record<string, string>;
  readonly unset?: string[];
}

const settingsHelp = `
Settings:
  durability, min.insync.replicas, retention.ms, retention.bytes, segment.bytes,
  segment.ms, max.message.bytes, cleanup.policy, delete.retention.ms,
  min.compaction.lag.ms, max.compaction.lag.ms, min.cleanable.dirty.ratio`;

export function registerTopic(program: Command): void {
  const topic = program
    .command("topic")
    .description("Create, list, describe, alter and delete topics.")
    .addHelpText("after", examples("tidemark topic create orders --partitions 3", "tidemark topic describe orders"));

  clientCommand(topic, "create <name>", "Create a topic.")
    .option("--partitions <n>", "number of partitions (default: 1)", wholeNumber(1))
    .option("--replicas <n>", "copies of each partition (default: 3, or fewer with fewer brokers)", wholeNumber(1))
    .option("--set <key=value>", "a topic setting; may be repeated", setting)
    .addHelpText("after", settingsHelp)
    .addHelpText(
      "after",
      examples("tidemark topic create orders", "tidemark topic create clicks --partitions 6 --set retention.ms=7d"),
    )
    .action(create);

  clientCommand(topic, "list", "List the topics.")
    .option("--internal", "include the topics that the brokers keep for themselves")
    .addHelpText("after", examples("tidemark topic list", "tidemark topic list --json"))
    .action(list);

  clientCommand(topic, "describe <name>", "Show a topic's settings, leaders, replicas and offsets.")
    .addHelpText("after", examples("tidemark topic describe orders", "tidemark topic describe orders --json"))
    .action(describe);

  clientCommand(topic, "alter <name>", "Change a topic's settings, or add partitions.")
    .option("--partitions <n>", "raise the number of partitions to this, which maps keys anew", wholeNumber(1))
    .option("--set <key=value>", "a setting to change; may be repeated", setting)
    .option("--unset <key>", "a setting to return to its default; may be repeated", (key, keys: string[] = []) => [
      ...keys,
      key,
    ])
    .addHelpText("after", settingsHelp)
    .addHelpText(
      "after",
      examples(
        "tidemark topic alter orders --set retention.bytes=10GiB",
        "tidemark topic alter orders --unset retention.bytes",
        "tidemark topic alter orders --partitions 12",
      ),
    )
    .action(alter);

  clientCommand(topic, "delete <name>", "Delete a topic and all its records.")
    .option("--yes", "do not ask first on a terminal")
    .addHelpText("after", examples("tidemark topic delete orders"))
    .action(remove);

  registerDeleteRecords(topic);
}

async function create(name: string, flags: CreateFlags): Promise<void> {
  const { partitions, replicas, set: settings } = flags;
  const topic = await withClient(flags, ({ admin }) => admin.createTopic(name, { partitions, replicas, settings }));
  if (flags.json) return printJson(topic);
  note(
    `Created ${name} with ${count(topic.partitions.length, "partition")} and ${count(replicasOf(topic), "replica")}.`,
  );
}

async function list(flags: ClientFlags & { readonly internal?: boolean }): Promise<void> {
  const topics = await withClient(flags, ({ admin }) => admin.listTopics({ internal: flags.internal }));
  if (flags.json) return printJson(topics);
  if (topics.length === 0) return note("There are no topics. Create one with `tidemark topic create NAME`.");
  const rows = topics.map((topic) => [
    topic.name,
    topic.partitions.length,
    replicasOf(topic),
    topic.partitions.filter(isUnderReplicated).length,
    topic.partitions.filter(isOffline).length,
  ]);
  printLines(table(["TOPIC", "PARTITIONS", "REPLICAS", "UNDER-REPLICATED", "OFFLINE"], rows));
}

async function describe(name: string, flags: ClientFlags): Promise<void> {
  const topic = await withClient(flags, ({ admin }) => admin.describeTopic(name));
  if (flags.json) return printJson(topic);
  printLines([`Topic ${topic.name} (id ${topic.id})`, "", ...settingsTable(topic), "", ...partitionsTable(topic)]);
}

async function alter(name: string, flags: AlterFlags, command: Command): Promise<void> {
  const { set, unset, partitions } = flags;
  if ((set ?? unset ?? partitions) === undefined)
    command.error("error: give --set KEY=VALUE, --unset KEY or --partitions N");
  const both = unset?.find((key) => Object.hasOwn(set ?? {}, key));
  if (both !== undefined) command.error(`error: ${both} is given to both --set and --unset`);

  const topic = await withClient(flags, ({ admin }) => admin.alterTopic(name, { set, unset, partitions }));
  if (flags.json) return printJson(topic);
  if (partitions !== undefined) note(`${name} now has ${count(topic.partitions.length, "partition")}.`);
  if ((set ?? unset) !== undefined) printLines(settingsTable(topic));
}

async function remove(name: string, flags: ClientFlags & { readonly yes?: boolean }): Promise<void> {
  await withClient(flags, async ({ admin }) => {
    if (!flags.yes && canAsk()) {
      // Fails for a mistyped name, so that nobody is asked about a topic that does not exist.
      await admin.describeTopic(name);
      if (!(await confirm(`Delete ${name} and all its records?`))) throw new Error("Nothing was deleted.");
    }
    await admin.deleteTopic(name);
  });
  if (flags.json) return printJson({ name, deleted: true });
  note(`Deleted ${name}.`);
}

function replicasOf(topic: TopicSummary): number {
  return topic.partitions[0]?.replicas.length ?? 0;
}

function settingsTable(topic: TopicSummary): string[] {
  return table(["SETTING", "VALUE"], Object.entries(topic.settings).sort());
}

function partitionsTable(topic: TopicDescription): string[] {
  return table(
    ["PARTITION", "LEADER", "EPOCH", "REPLICAS", "ISR", "LOG-START", "HIGH-WATER-MARK", "LAST-CHANGE"],
    topic.partitions.map((each) => [
      each.partition,
      each.leader,
      each.leaderEpoch,
      each.replicas,
      each.isr,
      each.logStartOffset,
      each.highWaterMark,
      each.reason,
    ]),
  );
}
