import type { Client } from "../../../src/client/client.js";
import { hasCode, TidemarkError } from "../../../src/platform/errors.js";
import type { GroupApi, TopicPartition } from "../../../src/platform/group-api.js";
import { replicaIn } from "../checker/cluster-checker.js";
import { Violation } from "../checker/violation.js";
import type { SimCluster } from "../cluster.js";
import { readersGroup, type SimMember } from "./member.js";
import { partitionOf } from "./probe.js";

// What must hold of the group once the faults and the writes have ended.

interface Scene {
  readonly cluster: SimCluster;
  readonly members: readonly SimMember[];
  readonly partitions: readonly TopicPartition[];
}

export function labelOf({ topic, partition }: TopicPartition): string {
  return `${topic}/${partition}`;
}

/** Waits for the group to be whole and at the end of every log, in the same generation at both ends of `quietMs`. */
export async function awaitSettledGroup(scene: Scene, times: { limitMs: number; quietMs: number }): Promise<void> {
  const { cluster } = scene;
  const { scheduler, settings } = cluster;
  const deadlineMs = scheduler.nowMs + times.limitMs;
  for (let last: number | string = ""; ; ) {
    const broker = cluster.connect(Math.max(1, partitionOf(cluster, readersGroup)?.leader ?? 1));
    const now = await settledGeneration(scene, broker.groups).catch((error: unknown) => {
      if (error instanceof TidemarkError) return error.message;
      throw error;
    });
    broker.close();
    if (typeof now === "number" && now === last) return;
    if (scheduler.nowMs > deadlineMs) {
      throw new Violation("no-progress", `The group is unsettled: ${typeof now === "string" ? now : "it rebalances"}.`);
    }
    last = now;
    await scheduler.sleep(typeof now === "number" ? times.quietMs : settings.failureTimeoutMs / 2);
  }
}

/** The generation, or what is still amiss. */
async function settledGeneration({ cluster, members, partitions }: Scene, groups: GroupApi): Promise<number | string> {
  const described = await groups.describe({ groupId: readersGroup });
  const present = described.members.map(({ clientId }) => clientId).sort();
  if (described.state !== "stable" || String(present) !== String(members.map(({ name }) => name))) {
    return `it is ${described.state}, with the members [${present}]`;
  }
  const owned = members.flatMap(({ assignment }) => assignment.map(labelOf)).sort();
  if (String(owned) !== String(partitions.map(labelOf).sort())) return `its members read [${owned}]`;

  const offsets = await groups.fetchOffsets({ groupId: readersGroup });
  for (const target of partitions) {
    const record = cluster.metadata.partition(cluster.metadata.topicNamed(target.topic)?.id, target.partition);
    const log = record && record.leader > 0 && replicaIn(cluster.node(record.leader).inspect(), record)?.log;
    if (!log) return `${labelOf(target)} has no leader`;
    const offset = offsets.find((each) => labelOf(each) === labelOf(target))?.offset;
    // Retention may have taken the last records before anybody could read them.
    if (offset !== log.endOffset && log.startOffset < log.endOffset) {
      return `it has committed ${offset} in ${labelOf(target)}, which ends at ${log.endOffset}`;
    }
  }
  return described.generation;
}

/**
 * Requires that every record which the partition still holds was handled by some member. If it was ever `compacted`,
 * the members may have read a replica that had got further, so tombstones and replaced records are excused.
 */
export async function checkDelivery(
  client: Client,
  target: TopicPartition,
  expected: { handled: Set<number>; compacted: boolean },
): Promise<void> {
  try {
    const owed = new Map<string | number, number>();
    for await (const { offset, key, value } of client.consume(target.topic, { partitions: [target.partition] })) {
      const place = expected.compacted && key !== null ? key.toString("hex") : offset;
      if (place !== offset && value === null) owed.delete(place);
      else owed.set(place, offset);
    }
    const skipped = [...owed.values()].find((offset) => !expected.handled.has(offset));
    if (skipped !== undefined)
      throw new Violation("record-skipped", `No member handled ${labelOf(target)}@${skipped}.`);
  } catch (error) {
    // Retention moved the start under the reader, which it can do only so often in a log that has stopped.
    if (!hasCode(error, "OFFSET_OUT_OF_RANGE")) throw error;
    await checkDelivery(client, target, expected);
  }
}
