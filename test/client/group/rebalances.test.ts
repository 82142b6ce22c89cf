import { expect, test } from "vitest";
import { connectionTo } from "../../api/grpc/harness.js";
import { groupStage, type Reader, sharing, until, valuesIn } from "./stage.js";

const { cluster, client, topic } = groupStage({ size: 1 });
const never = 3_600_000;
const readBy = (readers: Reader[]): string[] => readers.flatMap(({ values }) => values).sort();

test.each(["cooperative-sticky", "range", "roundrobin"] as const)(
  "under %s, members come and go in a stream of records and each is read once",
  async (assignor) => {
    const { reader, write, written, describe } = await topic({ partitions: 6, each: 20 });
    const join = () => reader({ assignors: [assignor], commitIntervalMs: never }, () => new Promise(setImmediate));
    let writing = true;
    const writer = (async () => {
      while (writing) await write(5);
    })();

    const readers = [join()];
    await sharing(readers, [6]);
    readers.push(join(), join());
    await sharing(readers, [2, 2, 2]);
    readers[0].consumer.stop();
    await sharing(readers, [0, 3, 3]);
    writing = false;
    await writer;
    await until(() => new Set(readBy(readers)).size === written.length);

    expect(readBy(readers)).toEqual(written.sort());
    expect(await describe()).toHaveProperty("assignor", assignor);
  },
);

test.each([
  ["cooperative-sticky", /^assigned 0 1 2 3,revoked \d \d$/],
  ["range", /^assigned 0 1 2 3,revoked 0 1 2 3,assigned \d \d$/],
] as const)("what a member gives up under %s", async (assignor, events) => {
  const { reader } = await topic({ partitions: 4 });
  const first = reader({ assignors: [assignor] });
  await first.consumer.start();
  await sharing([first, reader({ assignors: [assignor] })], [2, 2]);

  expect(String(first.events)).toMatch(events);
});

test("a group that turns eager and back hands nothing over before it is committed", async () => {
  const { reader, write, written, describe } = await topic({ partitions: 4, each: 3 });
  const first = reader({ commitIntervalMs: never });
  await until(() => first.values.length === 12);
  const eager = reader({ assignors: ["range"], commitIntervalMs: never });
  await sharing([first, eager], [2, 2]);
  await write(1);
  await until(() => new Set(readBy([first, eager])).size === 16);
  expect(await describe()).toHaveProperty("assignor", "range");
  eager.consumer.stop();
  await sharing([first], [4]);
  await write(1);
  await until(() => new Set(readBy([first, eager])).size === 20);

  expect(readBy([first, eager])).toEqual(written.sort());
  expect(await describe()).toHaveProperty("assignor", "cooperative-sticky");
});

test("a body that never awaits anything still leaves the event loop turns for heartbeats", async () => {
  const { consume } = await topic({ each: 100 });
  let turns = 0;
  const timer = setInterval(() => turns++, 1);
  const turnsSeen = new Set<number>();
  for await (const _ of consume()) {
    turnsSeen.add(turns);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
  }
  clearInterval(timer);

  expect(turnsSeen.size).toBeGreaterThan(10);
});

test("a member that is thrown out loses its partitions, commits nothing for them, and joins again", async () => {
  const { name, reader, describe } = await topic({ each: 2 });
  const member = reader({ commitIntervalMs: never });
  await until(() => member.values.length === 2);
  const [{ memberId }] = (await describe()).members;
  await connectionTo(cluster().bootstrap).groups.leave({ groupId: name, members: [{ memberId }] });

  await until(() => member.values.length === 4);
  expect(member.events).toEqual(["assigned 0", "lost 0", "assigned 0"]);
});

test("a static member's successor takes its place without a rebalance, and fences one that still runs", async () => {
  const { reader, describe } = await topic({ partitions: 2 });
  const terms = { sessionTimeoutMs: 60_000, assignors: ["range"] } as const;
  const first = reader({ ...terms, instanceId: "a" });
  await first.consumer.start();
  const other = reader({ ...terms, instanceId: "b" });
  await sharing([first, other], [1, 1]);
  const [{ generation }, { partitions }] = [await describe(), first];

  await first.consumer.close();
  const second = reader({ ...terms, instanceId: "a" });
  await second.consumer.start();
  const third = reader({ ...terms, instanceId: "a" });
  await third.consumer.start();

  expect(await second.ended).toHaveProperty("code", "MEMBER_FENCED");
  expect([second.events, third.partitions, other.events]).toEqual([
    ["assigned 0", "lost 0"],
    partitions,
    ["assigned 1"],
  ]);
  expect(await describe()).toMatchObject({ generation, state: "stable" });
});

test("a static member that comes back reads the partitions that were added while it was away", async () => {
  const { name, consume, write } = await topic({ each: 1 });
  const terms = { instanceId: "a", sessionTimeoutMs: 60_000 };
  await valuesIn(consume(terms));
  await client().admin.alterTopic(name, { partitions: 2 });
  await write(1, [1]);

  expect(await valuesIn(consume(terms))).toEqual(["1:0"]);
});

test("a partition that is added is read from its first record, even by a group that began at the end", async () => {
  const { name, reader, write } = await topic({ each: 1 });
  const member = reader({ from: "latest" });
  await member.consumer.start();
  await client().admin.alterTopic(name, { partitions: 2 });
  await write(2, [1]);

  await until(() => member.values.length === 2);
  expect(member.values).toEqual(["1:0", "1:1"]);
});

test("the leader assigns topics that it does not read itself", async () => {
  const [mine, theirs] = [await topic(), await topic({ each: 1 })];
  await mine.reader().consumer.start();
  const other = theirs.reader({ group: mine.name });
  await until(() => other.values.length === 1);
  await client().admin.alterTopic(theirs.name, { partitions: 2 });

  await sharing([other], [2]);
});

test("a consumer that stops at the end waits for the partitions that are on their way to it", async () => {
  const { consume, reader } = await topic({ partitions: 2, each: 1 });
  const first = reader({ autoCommit: false });
  await until(() => first.values.length === 2);

  expect(await valuesIn(consume())).toHaveLength(1);
});
