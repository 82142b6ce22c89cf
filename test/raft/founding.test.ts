import { expect, test } from "vitest";
import { defined } from "../../src/platform/assert.js";
import { Founding, type Hello, type Welcome } from "../../src/raft/founding.js";
import { SimRandom } from "../sim/sim-random.js";

function start(nodeId: number, diskId: string, nodeIds = [1, 2, 3]): Founding {
  return new Founding({ self: { nodeId, diskId }, nodeIds, random: new SimRandom(diskId) });
}

/** Two rounds of hellos among the nodes that have no cluster. */
function exchange(nodes: Record<number, Founding>): void {
  for (let round = 0; round < 2; round++) {
    for (const [from, sender] of Object.entries(nodes)) {
      const others = Object.values(nodes).filter((node) => node !== sender && !sender.cluster);
      for (const node of others) node.receiveHello(Number(from), sender.hello);
    }
  }
}

function welcome(member: Founding, { diskId, nonce }: Hello): Welcome {
  return { fromDiskId: member.hello.diskId, toDiskId: diskId, nonce, cluster: defined(member.cluster, "a cluster") };
}

test("a lone node founds at once", () => {
  expect(start(7, "a", [7]).cluster?.founders).toEqual([{ nodeId: 7, diskId: "a" }]);
});

test("founding takes every member, and the others learn of it from a welcome", () => {
  const [one, two, three] = [start(1, "a"), start(2, "b"), start(3, "c")];
  exchange({ 1: one, 2: two });
  expect([one.cluster, one.awaited]).toEqual([undefined, [3]]);

  exchange({ 1: one, 2: two, 3: three });
  expect(one.cluster?.founders.map(({ diskId }) => diskId)).toEqual(["a", "b", "c"]);
  expect(two.cluster).toBeUndefined();
  two.receiveWelcome(1, welcome(one, two.hello));
  expect(two.cluster).toEqual(one.cluster);
});

test("voter-with-amnesia: hellos from before a wipe found no second cluster", () => {
  const [one, two, three] = [start(1, "a"), start(2, "b"), start(3, "c")];
  exchange({ 1: one, 2: two, 3: three });

  const wiped = start(1, "a2");
  wiped.receiveHello(2, two.hello);
  wiped.receiveHello(3, three.hello);
  expect(wiped.cluster).toBeUndefined();
});

test("a wiped founder's late welcome is not believed by a node that has since vouched for the new disk", () => {
  const [one, two, three] = [start(1, "a"), start(2, "b"), start(3, "c")];
  exchange({ 1: one, 2: two, 3: three });
  const late = welcome(one, two.hello);

  const wiped = start(1, "a2");
  exchange({ 1: wiped, 2: two, 3: three });
  two.receiveWelcome(1, late);
  two.receiveWelcome(1, welcome(wiped, two.hello));
  expect(two.cluster).toEqual(wiped.cluster);
  expect(two.cluster?.id).not.toBe(one.cluster?.id);
});

test("nodes with different members neither found nor join", () => {
  const [one, two, three] = [start(1, "a"), start(2, "b"), start(3, "c", [1, 2, 3, 4])];
  exchange({ 1: one, 2: two, 3: three });
  expect(one.cluster).toBeUndefined();
  expect([...one.dissenters]).toEqual([[3, [1, 2, 3, 4]]]);

  two.receiveWelcome(1, welcome(start(1, "alone", [1]), two.hello));
  expect(two.cluster).toBeUndefined();
});

test("in any order of messages and wipes, the surviving disks agree on one cluster", () => {
  for (let seed = 0; seed < 300; seed++) {
    const random = new SimRandom(seed);
    const nodes = [1, 2, 3].map((id) => start(id, `${seed}/${id}`));
    const at = (id: number): Founding => defined(nodes[id - 1], "a node");
    const inFlight: (() => void)[] = [];
    const greet = (from: number, to: number): void => {
      if (from === to || at(from).cluster) return;
      const { hello } = at(from);
      inFlight.push(() => {
        const answer = at(to).cluster && welcome(at(to), hello);
        if (answer) inFlight.push(() => at(from).receiveWelcome(to, answer));
        else at(to).receiveHello(from, hello);
      });
    };
    const clusterIds = (): Set<string> => new Set(nodes.flatMap(({ cluster }) => (cluster ? [cluster.id] : [])));
    for (let step = 0; step < 900; step++) {
      const id = random.integer(1, 3);
      if (step < 500 && random.chance(at(id).cluster ? 0.15 : 0.005))
        nodes[id - 1] = start(id, `${seed}/${id}/${step}`);
      else if (random.chance(0.5)) greet(id, random.integer(1, 3));
      else inFlight.splice(random.below(inFlight.length), 1)[0]?.();
      if (clusterIds().size > 1) expect.fail(`Seed ${seed} founds two clusters.`);
    }
    expect(nodes.filter(({ cluster }) => cluster)).toHaveLength(3);
  }
});
