import type { Command } from "commander";
import type { Admin } from "../client/api.js";
import type { ReplicaChecksum } from "../platform/broker-api.js";
import { TidemarkError } from "../platform/errors.js";
import { type ClientFlags, clientCommand, withClient } from "./client-command.js";
import { count, examples, table } from "./format.js";
import { note, printJson, printLines, withProgress } from "./terminal.js";

interface PartitionVerdict {
  readonly topic: string;
  readonly partition: number;
  readonly identical: boolean;
  readonly startOffset?: number;
  readonly endOffset?: number;
  readonly replicas: readonly ReplicaChecksum[];
  readonly problems: readonly string[];
}

export function registerVerify(cluster: Command): void {
  clientCommand(cluster, "verify [topic]", "Compare the committed logs of all replicas by checksum.")
    .addHelpText("after", "\nExits with 1 if replicas differ or cannot be read.")
    .addHelpText("after", examples("tidemark cluster verify", "tidemark cluster verify orders --json"))
    .action(verify);
}

async function verify(topic: string | undefined, flags: ClientFlags): Promise<void> {
  const partitions = await withClient(flags, ({ admin }) => verifyAll(admin, topic));
  const failed = partitions.filter(({ identical }) => !identical);
  if (flags.json) printJson({ identical: failed.length === 0, partitions });
  else if (partitions.length > 0) printLines(verdictTable(partitions));

  if (failed.length > 0) {
    note(...failed.flatMap((each) => each.problems.map((problem) => `${each.topic}/${each.partition}: ${problem}`)));
    throw new Error(`${failed.length} of ${count(partitions.length, "partition")} could not be shown identical.`);
  }
  if (!flags.json) note(`Verified ${count(partitions.length, "partition")}: no replica differs.`);
}

async function verifyAll(admin: Admin, name: string | undefined): Promise<PartitionVerdict[]> {
  const topics = name === undefined ? await admin.listTopics({ internal: true }) : [await admin.describeTopic(name)];
  const targets = topics.flatMap((topic) =>
    topic.partitions.map(({ partition }) => ({ topic: topic.name, partition })),
  );
  const verdicts: PartitionVerdict[] = [];
  const work = async (): Promise<void> => {
    // One at a time: each check reads a whole log on every replica, beside the cluster's real work.
    for (const { topic, partition } of targets) verdicts.push(await verifyOne(admin, topic, partition));
  };
  await withProgress(() => `Verified ${verdicts.length} of ${count(targets.length, "partition")}`, work());
  return verdicts;
}

async function verifyOne(admin: Admin, topic: string, partition: number): Promise<PartitionVerdict> {
  try {
    const verification = await admin.verifyPartition(topic, partition);
    return { topic, partition, ...verification, problems: problemsAmong(verification.replicas) };
  } catch (error) {
    if (!(error instanceof TidemarkError)) throw error;
    const unknown = { startOffset: undefined, endOffset: undefined, replicas: [] };
    return { topic, partition, identical: false, ...unknown, problems: [error.message] };
  }
}

export function problemsAmong(replicas: readonly ReplicaChecksum[]): string[] {
  const problems: string[] = [];
  const holders = new Map<string, number[]>();
  for (const { nodeId, checksum, problem } of replicas) {
    if (checksum === undefined) problems.push(`the replica on broker ${nodeId} cannot be read: ${problem}`);
    else holders.set(checksum, [...(holders.get(checksum) ?? []), nodeId]);
  }
  if (holders.size > 1) {
    const groups = [...holders].map(([checksum, ids]) => `${checksum} on broker ${ids.join(" and ")}`);
    problems.push(`the replicas differ: checksum ${groups.join(", ")}`);
  }
  return problems;
}

function verdictTable(partitions: readonly PartitionVerdict[]): string[] {
  return table(
    ["PARTITION", "REPLICAS", "START", "END", "RESULT"],
    partitions.map((each) => [
      `${each.topic}/${each.partition}`,
      each.replicas.map(({ nodeId }) => nodeId),
      each.startOffset,
      each.endOffset,
      each.identical ? "identical" : "FAILED",
    ]),
  );
}
