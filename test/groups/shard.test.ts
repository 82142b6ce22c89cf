import { expect, test } from "vitest";
import { defaultBrokerSettings } from "../../src/broker/settings.js";
import type { GroupContext, LedLog } from "../../src/groups/host.js";
import { Journal } from "../../src/groups/journal.js";
import { groupLimits } from "../../src/groups/limits.js";
import { Shard } from "../../src/groups/shard.js";
import { ClusterImage } from "../../src/metadata/image.js";
import { largestBatchBytes } from "../../src/metadata/topic-settings.js";
import { TidemarkError } from "../../src/platform/errors.js";
import type { Joined } from "../../src/platform/group-api.js";
import { silentLogger } from "../../src/platform/logger.js";
import { readBatchHeader, stampBatch } from "../../src/records/batch.js";
import { SimWorld } from "../sim/sim-machine.js";
import { profileOf } from "./fixtures.js";

/** Commits each batch as it is appended, unless it is told to refuse. */
class MemoryLog implements LedLog {
  readonly label = "offsets/0";
  readonly active = true;
  readonly startOffset = 0;
  readonly batches: Buffer[] = [];
  endOffset = 0;
  full = false;

  get committedOffset(): number {
    return this.endOffset;
  }

  append(batch: Buffer): void {
    if (this.full) throw new TidemarkError("DISK_FULL", "The disk is full.");
    stampBatch(batch, { baseOffset: this.endOffset, leaderEpoch: 0 });
    this.endOffset = readBatchHeader(batch).endOffset;
    this.batches.push(batch);
  }

  read = async () => ({ batches: this.batches, nextOffset: this.endOffset });
  confirm = async () => true;
  watch(): void {}
}

async function shardWith() {
  const world = new SimWorld(1);
  const { clock, random } = world.machine("b1").boot();
  const image = new ClusterImage();
  const setTopic = (id: string): void => {
    const value = JSON.stringify({ id, name: "orders", partitionCount: 10_000 });
    image.apply({ revision: 1, snapshot: false, entries: new Map([["topic/orders", { value, revision: 1 }]]) });
  };
  setTopic("1".repeat(32));
  const settings = defaultBrokerSettings;
  const context: GroupContext = { nodeId: 1, settings, clock, awake: clock, random, logger: silentLogger, image };
  const log = new MemoryLog();
  const load = (): Promise<Shard> => Shard.load(new Journal(log, context), context);
  return { shard: await load(), log, load, setTopic, scheduler: world.scheduler };
}

function commitOf(groupId: string, length: number, metadata = "m".repeat(groupLimits.offsetMetadataBytes)) {
  const offsets = Array.from({ length }, (_, partition) => ({
    topic: "orders",
    partition,
    offset: 1,
    leaderEpoch: 0,
    metadata,
  }));
  return { groupId, memberId: "", generation: -1, offsets };
}

test("a group's offsets have a limit in bytes, at which they still fit one batch and can be committed again", async () => {
  const { shard, log } = await shardWith();

  await expect(shard.commitOffsets(commitOf("g", 2001))).rejects.toThrow("GROUP_LIMIT_REACHED");
  for (const _ of [1, 2]) expect(await shard.commitOffsets(commitOf("g", 2000))).toEqual(Array(2000).fill(undefined));

  expect(log.batches).toHaveLength(2);
  expect(log.batches[0]?.length).toBeLessThan(largestBatchBytes);
});

test("all groups together have one too, which a successor counts alike and a deletion eases", async () => {
  const { shard, load } = await shardWith();
  for (const groupId of "abcdefgh") await shard.commitOffsets(commitOf(groupId, 2000));

  for (const each of [shard, await load()]) {
    await expect(each.commitOffsets(commitOf("i", 100))).rejects.toThrow("GROUP_LIMIT_REACHED");
  }
  await shard.delete("a");
  expect(await shard.commitOffsets(commitOf("i", 100))).toHaveLength(100);
});

test("a sweep removes the offsets of a deleted topic from the log too", async () => {
  const { shard, load, setTopic } = await shardWith();
  await shard.commitOffsets(commitOf("g", 3));

  setTopic("2".repeat(32));
  await shard.commitOffsets(commitOf("g", 1));
  shard.sweep();

  expect((await load()).groups.get("g")?.offsets.all).toMatchObject([{ topicId: "2".repeat(32), partition: 0 }]);
});

test("each sweep removes only so many expired groups, and the next goes on from there", async () => {
  const { shard, scheduler } = await shardWith();
  for (let index = 0; index < 600; index++) await shard.commitOffsets(commitOf(`g${index}`, 1, ""));
  await scheduler.run(scheduler.sleep(defaultBrokerSettings.offsetsRetentionMs), { limitMs: Infinity });

  const left = [1, 2].map(() => {
    shard.sweep();
    return shard.groups.size;
  });

  expect(left).toEqual([100, 0]);
});

test("an assignment that could not be written reaches nobody until it has been", async () => {
  const { shard, log, load } = await shardWith();
  const request = { ...profileOf(""), groupId: "g", protocolType: "consumer", requireMemberId: false };
  const { memberId, generation } = (await shard.join(request, undefined)) as Joined;
  const assignment = Buffer.from("all");
  const sync = () =>
    shard.sync({ groupId: "g", memberId, generation, assignments: [{ memberId, assignment }] }, undefined);

  log.full = true;
  for (const _ of [1, 2]) await expect(sync()).rejects.toThrow(/^COORDINATOR_NOT_AVAILABLE: .*disk is full/);
  log.full = false;

  expect(await sync()).toEqual({ assignment });
  expect(await (await load()).describe("g")).toMatchObject({ state: "stable", members: [{ assignment }] });
});
