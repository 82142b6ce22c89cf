import { expect, test } from "vitest";
import { RaftCluster, raftDirectory } from "./raft-cluster.js";

const seeds = Array.from({ length: Number(process.env.RAFT_SEEDS ?? 12) }, (_, at) => at + 1);

/** Crashes, power loss, cuts, pauses and disk failures on any node; lasting damage on `victims` alone. */
async function injectFault(cluster: RaftCluster, victims: number[]): Promise<void> {
  const { random, network } = cluster.world;
  const id = random.pick(cluster.ids);
  const machine = cluster.machine(id);
  const { disk } = machine;
  const damage = (harm: (path: string, size: number) => void): void => {
    const files = [...disk.files(raftDirectory)].filter(([, file]) => file.size > 0);
    if (!victims.includes(id) || files.length === 0) return;
    machine.losePower();
    const [path] = random.pick(files);
    const size = disk.files(raftDirectory).get(path)?.size;
    if (size) harm(path, size);
  };
  const faults: (() => unknown)[] = [
    () => machine.crash(),
    () => machine.losePower(),
    () => cluster.ids.map((each) => cluster.machine(each).losePower()),
    () => machine.process?.pause(),
    () => network.cut({ from: machine.host, to: cluster.machine(random.pick(cluster.ids)).host }),
    () => disk.failNext(({ kind }) => kind === "sync"),
    () => disk.setFreeBytes(random.below(200)),
    () => damage((path) => disk.flipBit(path)),
    () => damage((path, size) => disk.shorten(path, random.below(size))),
    () => victims.includes(id) && cluster.wipe(id),
  ];
  if (random.chance(0.65)) random.pick(faults)();
  else await mend(cluster);
}

async function mend(cluster: RaftCluster): Promise<void> {
  cluster.world.network.heal();
  for (const id of cluster.ids) {
    const machine = cluster.machine(id);
    machine.disk.setFreeBytes(Number.POSITIVE_INFINITY);
    if (machine.process) machine.process.resume();
    else await cluster.start(id);
  }
}

test.each(seeds)(
  "seed %i: acknowledged writes outlive every fault, at the same revision on every node",
  async (seed) => {
    const size = [3, 1, 3, 5][seed % 4] ?? 3;
    const cluster = await RaftCluster.started(size, seed);
    const { scheduler, random } = cluster.world;
    const acknowledged = new Map<string, number>();
    let writes = 0;
    const write = (): void => {
      const key = `k${writes++}`;
      cluster.controller?.put({ [key]: key }).then(
        ({ revision }) => acknowledged.set(key, revision),
        (error) => expect(["OUTCOME_UNKNOWN", "NOT_CONTROLLER"]).toContain(error.code),
      );
    };

    for (let round = 0; round < 3; round++) {
      const victims = random.shuffled(cluster.ids).slice(0, (size - 1) / 2);
      for (let step = 0; step < 15; step++) {
        write();
        await scheduler.sleep(random.scale(1, 2000));
        write();
        await scheduler.sleep(random.between(0, 8));
        await injectFault(cluster, victims);
      }
      // Each flush failure still armed ends one more run.
      do {
        await mend(cluster);
        write();
        await scheduler.sleep(2 * 2000);
      } while (cluster.ids.some((id) => !cluster.machine(id).process));
      await cluster.whole();
    }

    const { entries } = await cluster.elected();
    expect(acknowledged.size).toBeGreaterThan(0);
    for (const [key, revision] of acknowledged) expect(entries.get(key)).toEqual({ value: key, revision });
    for (const id of cluster.ids) expect(cluster.user(id).entries).toEqual(entries);
    expect(cluster.clusterIds.size).toBe(1);
    for (const error of cluster.fatalErrors) expect(error).toMatchObject({ code: "STORAGE_FAILED" });
  },
);
