import { expect, test } from "vitest";
import { includes } from "../../src/raft/membership.js";
import { isBehind, lastPosition } from "../../src/raft/types.js";
import { CoreCluster, type CoreNode } from "./core-cluster.js";

const seeds = Number(process.env.RAFT_SEEDS ?? 150);

/** Whether the node's disk, as it is, makes it a voter with a complete log. */
function isWhole({ self, disk }: CoreNode): boolean {
  const committed = disk.snapshot.membership;
  return includes(committed.voters, self) && !isBehind(lastPosition(disk), disk.acknowledged);
}

/** Random faults and deliveries in any order. `CoreCluster` throws when a safety property breaks. */
function runFaults(cluster: CoreCluster, { sparesMajority }: { sparesMajority: boolean }): void {
  const { random, nodes } = cluster;
  const mayDamage = (victim: CoreNode): boolean =>
    !sparesMajority || nodes.filter((node) => node !== victim && isWhole(node)).length > nodes.length / 2;
  let proposals = 0;
  const deliver = (): void => {
    const position = random.chance(0.9) ? 0 : random.below(cluster.inFlight.length);
    const [message] = cluster.inFlight.splice(position, 1);
    if (!message || cluster.drops(message) || random.chance(0.03)) return;
    if (random.chance(0.02)) cluster.inFlight.push(message);
    cluster.deliver(message);
  };
  const partition = (): void => {
    const cut = new Set(Array.from({ length: random.below(nodes.length ** 2) }, () => random.below(nodes.length ** 2)));
    cluster.drops = ({ from, to }) => cut.has((from.nodeId - 1) * nodes.length + to.nodeId - 1);
  };
  const crash = (id: number, node: CoreNode): void => {
    if (node.writing && random.chance(0.5)) node.disk = node.writing;
    cluster.kill(id);
  };
  const shorten = (id: number, { disk }: CoreNode): void =>
    cluster.shortenLog(id, random.chance(0.3) ? "nothing" : random.below(disk.entries.length));

  const actions: [weight: number, act: (id: number, node: CoreNode) => unknown][] = [
    [120 * nodes.length, deliver],
    [60 * nodes.length, (id) => cluster.flush(id)],
    [60, (id) => cluster.input(id, (core) => core.tick())],
    [30, (id) => cluster.retry(id)],
    [40, (id) => cluster.propose(id, `c${proposals++}`)],
    [10, (id, node) => node.core || cluster.restart(id)],
    [3, crash],
    [3, () => cluster.delivered.length > 0 && cluster.deliver(random.pick(cluster.delivered))],
    [3, (id) => cluster.input(id, (core) => core.peerGone(random.integer(1, nodes.length)))],
    [3, (id) => cluster.input(id, (core) => core.setStanding(random.chance(0.6)))],
    [1, partition],
    [1, (id) => cluster.isolate(id)],
    [3, () => cluster.heal()],
    [1, (id, node) => mayDamage(node) && cluster.wipe(id)],
    [2, (id, node) => mayDamage(node) && shorten(id, node)],
  ];
  for (let step = 0; step < 4000; step++) {
    const node = random.pick(nodes);
    random.weighted(actions, ([weight]) => weight)[1](node.self.nodeId, node);
  }
}

function clusterFor(seed: number): CoreCluster {
  const limits = {
    messageEntries: 1 + (seed % 4),
    messageBytes: 64,
    appendsInFlight: 1 + (seed % 5),
    heldMessages: 16,
  };
  return new CoreCluster(seed % 3 === 0 ? 5 : 3, { seed, limits, snapshotEntries: 2 + (seed % 7) });
}

function forEachSeed(check: (seed: number) => void): void {
  for (let seed = 1; seed <= seeds; seed++) {
    try {
      check(seed);
    } catch (cause) {
      throw new Error(`Seed ${seed} fails.`, { cause });
    }
  }
}

test("with a majority of disks intact, Raft stays safe and every node recovers as a voter", () => {
  const seen = { commands: 0, replacedDisks: 0, chunks: 0 };
  forEachSeed((seed) => {
    const cluster = clusterFor(seed);
    runFaults(cluster, { sparesMajority: true });

    cluster.heal();
    for (const { self, core } of cluster.nodes) {
      if (core) core.setStanding(true);
      else cluster.restart(self.nodeId);
    }
    cluster.tick(24);
    expect(cluster.leaders).toHaveLength(1);
    const leader = cluster.node(cluster.leaders[0] ?? 0);
    cluster.propose(leader.self.nodeId, "last");
    cluster.settle();

    expect(leader.commands.at(-1)).toBe("last");
    for (const { core, commands } of cluster.nodes) {
      expect(commands).toEqual(leader.commands);
      expect(core?.log.membership).toEqual({ voters: cluster.nodes.map(({ self }) => self), learners: [] });
      expect(core?.isRepairing).toBe(false);
    }
    seen.commands += leader.commands.length;
    seen.replacedDisks += cluster.nodes.filter(({ self }) => self.diskId !== `disk-${self.nodeId}`).length;
    seen.chunks += cluster.delivered.filter(({ body }) => body.kind === "chunk").length;
  });
  expect(seen.commands).toBeGreaterThan(10 * seeds);
  expect(seen.replacedDisks).toBeGreaterThan(seeds);
  expect(seen.chunks).toBeGreaterThan(seeds);
});

test("with any number of disks damaged, Raft may stop but stays safe", () => {
  let commits = 0;
  forEachSeed((seed) => {
    const cluster = clusterFor(seed);
    runFaults(cluster, { sparesMajority: false });
    commits += Math.max(...cluster.nodes.map(({ core }) => core?.log.commitIndex ?? 0));
  });
  expect(commits).toBeGreaterThan(5 * seeds);
});
