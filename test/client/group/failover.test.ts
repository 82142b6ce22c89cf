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
