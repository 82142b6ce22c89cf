import type { Command } from "commander";
import type { ClusterDescription } from "../client/descriptions.js";
import { type ClientFlags, clientCommand, withClient } from "./client-command.js";
import { registerVerify } from "./cluster-verify.js";
import { examples, table } from "./format.js";
import { isDamaged, isOffline, isUnderReplicated, troubleOf } from "./partition-health.js";
import { printJson, printLines } from "./terminal.js";

export function registerCluster(program: Command): void {
  const cluster = program
    .command("cluster")
    .description("Show the cluster's state and compare its replicas.")
    .addHelpText("after", examples("tidemark cluster status", "tidemark cluster verify"));

  clientCommand(cluster, "status", "Show the brokers, the controller and the partitions in trouble.")
    .addHelpText(
      "after",
      examples("tidemark cluster status", "tidemark cluster status --bootstrap broker1:7420 --json"),
    )
    .action(status);

  registerVerify(cluster);
}

async function status(flags: ClientFlags): Promise<void> {
  const cluster = await withClient(flags, ({ admin }) => admin.describeCluster());
  if (flags.json) printJson(cluster);
  else printLines(statusLines(cluster));
}

export function statusLines(cluster: ClusterDescription): string[] {
  const partitions = cluster.topics.flatMap((topic) =>
    topic.partitions.map((partition) => ({ ...partition, name: `${topic.name}/${partition.partition}` })),
  );
  const offline = partitions.filter(isOffline).length;
  const underReplicated = partitions.filter(isUnderReplicated).length;
  const damaged = partitions.filter(isDamaged).length;
  const brokers = cluster.brokers.map(({ nodeId, state, grpc, kafka, http }) => [
    nodeId,
    state,
    grpc,
    kafka,
    http,
    partitions.filter(({ leader }) => leader === nodeId).length,
    partitions.filter(({ replicas }) => replicas.includes(nodeId)).length,
  ]);
  const troubled = partitions
    .filter((each) => isOffline(each) || isUnderReplicated(each) || isDamaged(each))
    .map((each) => [each.name, each.leader, each.replicas, each.isr, troubleOf(each)]);

  return [
    `Cluster     ${cluster.clusterId}`,
    `Controller  ${cluster.controller === null ? "none, so what follows may be out of date" : `broker ${cluster.controller}`}`,
    `Topics      ${cluster.topics.length}`,
    `Partitions  ${partitions.length} (${underReplicated} under-replicated, ${offline} offline, ${damaged} damaged)`,
    "",
    ...table(["BROKER", "STATE", "GRPC", "KAFKA", "HTTP", "LEADS", "REPLICAS"], brokers),
    ...(troubled.length === 0 ? [] : ["", ...table(["PARTITION", "LEADER", "REPLICAS", "ISR", "REASON"], troubled)]),
  ];
}
