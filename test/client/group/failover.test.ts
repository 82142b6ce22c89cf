import { expect, test } from "vitest";
import { groupStage, sharing, until } from "./stage.js";

const { cluster, client, topic } = groupStage({ size: 3 });

test.each(["crash", "isolate", "restart"] as const)(
  "members keep their partitions and read each record once through a %s of the coordinator",
  async (fault) => {
    const { reader, write, written, describe, committed } = await topic({ partitions: 4, each: 5 });
    const readers = [1, 2].map(() => reader({ commitIntervalMs: 20, sessionTimeoutMs: 40_000 }));
    await sharing(readers, [2, 2]);
    const { coordinator, generation } = await describe();

    await cluster()[fault](coordinator);
    await write(5);
    await until(async () => String(await committed()) === "10,10,10,10");
    expect(await describe()).toMatchObject({ generation, state: "stable" });
    readers[0].consumer.stop();
    await sharing(readers, [0, 4]);
    await write(1);
    await until(async () => String(await committed()) === "11,11,11,11");

    expect(readers.flatMap(({ values }) => values).sort()).toEqual(written.sort());
    expect(readers.flatMap(({ events }) => events).filter((event) => event.startsWith("lost"))).toEqual([]);
    await (fault === "crash" ? cluster().restart(coordinator) : cluster().heal());
    await until(async () => {
      const { topics } = await client().admin.describeCluster();
      return topics.every(({ partitions }) => partitions.every(({ isr }) => isr.length === 3));
    });
  },
);

test("a member that hears nothing for its session lets go, a last commit that fails is reported, and nothing is lost", async () => {
  const { reader, write, committed } = await topic({ each: 2 });
  const member = reader({ sessionTimeoutMs: 3000, commitIntervalMs: 3_600_000 });
  const leaver = reader({ group: "leaver", sessionTimeoutMs: 3000, commitIntervalMs: 3_600_000 });
  await until(() => member.values.length >= 2 && leaver.values.length >= 2);

  await Promise.all([1, 2, 3].map((id) => cluster().crash(id)));
  leaver.consumer.stop();
  expect(await leaver.ended).toHaveProperty("code", "STALE_GENERATION");
  await until(() => member.events.includes("lost 0"));
  expect(member.partitions).toEqual([]);
  await Promise.all([1, 2, 3].map((id) => cluster().restart(id)));
  await write(1);
  await until(() => member.values.includes("0:2"));
  await member.consumer.close();

  expect(member.values.slice(-3)).toEqual(["0:0", "0:1", "0:2"]);
  expect(await committed()).toEqual([3]);
});
