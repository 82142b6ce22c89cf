import { describe, expect, test } from "vitest";
import { waitUntil } from "../support/process-cluster.js";
import { kafkaClients } from "./kafka-clients/all.js";
import type { Config, KafkaClient, Member } from "./kafka-clients/client.js";
import { joinOverGrpc } from "./kafka-clients/tidemark.js";
import { useQuietCluster } from "./quiet-cluster.js";

const tidemark = useQuietCluster();
const { all, libraries, java, python, go, kcat } = kafkaClients(() => tidemark.cluster.kafkaBootstrap);
const partitions = [0, 1, 2, 3, 4, 5];

/** A group and a topic of one name, and everything that their members have read. */
class Story {
  readonly name: string;
  readonly #members: Member[] = [];
  #rounds = 0;

  static async begin(name: string): Promise<Story> {
    await tidemark.client.admin.createTopic(name, { partitions: partitions.length });
    return new Story(name);
  }

  private constructor(name: string) {
    this.name = name;
  }

  join(kafka: Pick<KafkaClient, "join">, config?: Config): Member {
    const member = kafka.join(this.name, this.name, config);
    this.#members.push(member);
    return member;
  }

  /** Adds a record to each partition. */
  async write(): Promise<void> {
    const value = `round ${this.#rounds++}`;
    const records = partitions.map((partition) => ({ partition, value }));
    await tidemark.client.producer().sendMany(this.name, records);
  }

  /** These members come to share the partitions evenly. Each then gets the new records of its own, and none is read twice. */
  async expectSharedBy(...members: Member[]): Promise<void> {
    const shares = () => members.map((member) => member.partitions);
    await expect
      .poll(() => [shares().map(({ length }) => length), shares().flat().sort()], { timeout: 60_000 })
      .toEqual([members.map(() => partitions.length / members.length), partitions]);

    await this.write();
    const latest = (member: Member) => member.records.filter(({ offset }) => offset === this.#rounds - 1);
    await waitUntil("the new records are read", () => members.flatMap(latest).length >= partitions.length);
    expect(
      members.map((member) =>
        latest(member)
          .map(({ partition }) => partition)
          .sort(),
      ),
    ).toEqual(shares());

    const read = this.#members.flatMap(({ records }) => records);
    for (const partition of partitions) {
      const values = read.filter((record) => record.partition === partition).map(({ value }) => value);
      expect(values.sort()).toEqual(Array.from({ length: this.#rounds }, (_, round) => `round ${round}`));
    }
  }
}

describe.for(all)("$name", (kafka) => {
  test("rebalances as a member joins and leaves, commits, and resumes", async () => {
    const story = await Story.begin(`default-${kafka.name}`);
    await story.write();
    const first = story.join(kafka);
    await story.expectSharedBy(first);

    const second = story.join(kafka);
    await story.expectSharedBy(first, second);

    await first.stop();
    await story.expectSharedBy(second);

    await second.stop();
    await story.write();
    const third = story.join(kafka);
    await story.expectSharedBy(third);
    await third.stop();
  });

  test("rebalancing cooperatively, gives up only the partitions that move", async () => {
    const story = await Story.begin(`cooperative-${kafka.name}`);
    const first = story.join(kafka, kafka.cooperative);
    await story.expectSharedBy(first);

    const second = story.join(kafka, kafka.cooperative);
    await story.expectSharedBy(first, second);
    const moved = second.partitions;

    await second.stop();
    await story.expectSharedBy(first);
    expect(first.revoked.toSorted()).toEqual(moved);
    await first.stop();
  });

  test("as a static member, restarts without a rebalance", async () => {
    const story = await Story.begin(`static-${kafka.name}`);
    const steady = story.join(kafka, { "group.instance.id": "steady" });
    await story.expectSharedBy(steady);
    const before = story.join(kafka, { "group.instance.id": "restarting" });
    await story.expectSharedBy(steady, before);
    const revoked = [...steady.revoked];
    const share = before.partitions;

    await before.stop();
    await story.write();
    const after = story.join(kafka, { "group.instance.id": "restarting" });
    await story.expectSharedBy(steady, after);
    expect(after.partitions).toEqual(share);
    expect(steady.revoked).toEqual(revoked);
    await Promise.all([steady.stop(), after.stop()]);
  });
});

const grpc = { cooperative: {}, join: (group: string, topic: string) => joinOverGrpc(tidemark.client, group, topic) };

// The oldest member assigns the partitions, so each of the first three has its turn at that.
test.for([
  { assignor: "range", clients: [grpc, java, python, grpc, kcat] },
  { assignor: "cooperative-sticky", clients: [grpc, java, python, grpc, go] },
])("Tidemark's client shares a $assignor group with Java and librdkafka members", async ({ assignor, clients }) => {
  const story = await Story.begin(`mixed-${assignor}`);
  const members: Member[] = [];
  for (const kafka of clients) {
    if (members.length === 3) await members.shift()?.stop();
    members.push(story.join(kafka, assignor === "range" ? {} : kafka.cooperative));
    await story.expectSharedBy(...members);
  }

  const described = await tidemark.client.admin.describeGroup(story.name);
  expect(described.assignor).toBe(assignor);
  const shares = described.members.map(({ assignment }) => assignment.map(({ partition }) => partition).sort());
  expect(shares.sort()).toEqual(members.map((member) => member.partitions).sort());
  await Promise.all(members.map((member) => member.stop()));
});

test.for(libraries)("$name lists, describes and deletes a group", async (kafka) => {
  const story = await Story.begin(`managed-by-${kafka.name}`);
  const group = story.name;
  const member = story.join(kafka);
  await story.expectSharedBy(member);
  expect(await kafka.admin("describeGroup", { group })).toMatchObject({ listed: true, members: [partitions] });
  await expect(kafka.admin("deleteGroup", { group })).rejects.toThrow(/NON_EMPTY_GROUP|GroupNotEmpty/);

  await member.stop();
  const offsets = Object.fromEntries(partitions.map((partition) => [partition, 1]));
  expect(await kafka.admin("describeGroup", { group })).toEqual({ listed: true, members: [], offsets });

  await kafka.admin("deleteGroup", { group });
  const fresh = kafka.join(group, story.name);
  await waitUntil("it is all read again", () => fresh.records.length === partitions.length);
  await fresh.stop();
});

test("a Java consumer with group.protocol=consumer is told to use the classic protocol", async () => {
  const story = await Story.begin("next-protocol");
  const member = story.join(java, { "group.protocol": "consumer" });
  await expect(member.ended).rejects.toThrow(/UnsupportedVersionException.*group\.protocol=classic/);
});
