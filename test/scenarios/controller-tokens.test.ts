import { expect, onTestFinished, test, vi } from "vitest";
import { encodeWrite } from "../../src/metadata/key-value.js";
import { defined } from "../../src/platform/assert.js";
import { RaftNode } from "../../src/raft/node.js";
import { RaftCluster } from "../metadata/raft-cluster.js";
import type { StoreUser } from "../metadata/store-contract.js";

// Raft alone stops a controller that is no longer its leader. The token matters when the same node leads again, and a
// decision from its earlier term is still to be written. A whole broker does not get there, because losing the role
// fails the job that is writing and refuses those that wait. So these stories are told of the stores alone.

/** A controller that lost its role to another, which wrote `leader = successor`, and then got the role back. */
async function electedAgain(): Promise<{ cluster: RaftCluster; controller: StoreUser; oldToken: number }> {
  const cluster = await RaftCluster.started(3);
  const { scheduler, network } = cluster.world;
  const controller = await cluster.elected();
  const oldToken = defined(controller.token, "a token");
  const cut = network.isolate(`node${controller.nodeId}`);
  await scheduler.until(() => controller.token === undefined);
  await cluster.put({ leader: "successor" });
  cut.release();
  await cluster.whole();
  for (const user of cluster.users.values()) if (user !== controller) await scheduler.run(user.store.withdraw());
  await scheduler.until(() => controller.token !== undefined);
  await cluster.whole();
  return { cluster, controller, oldToken };
}

function leadersIn(cluster: RaftCluster): (string | undefined)[] {
  return [...cluster.users.values()].map(({ entries }) => entries.get("leader")?.value);
}

test("controller-dies-mid-election: a controller that is elected again cannot write its earlier decision", async () => {
  const { cluster, controller, oldToken } = await electedAgain();
  const { commitIndex } = cluster.store(controller.nodeId).status();

  const write = cluster.world.scheduler.run(controller.put({ leader: "stale" }, { token: oldToken }));

  await expect(write).rejects.toMatchObject({ code: "NOT_CONTROLLER" });
  await cluster.world.scheduler.sleep(1000);
  expect(leadersIn(cluster)).toEqual(["successor", "successor", "successor"]);
  expect(cluster.store(controller.nodeId).status().commitIndex).toBe(commitIndex);
});

test("controller-dies-mid-election: an earlier decision that does get into a later term's log is applied nowhere", async () => {
  const { cluster, controller, oldToken } = await electedAgain();
  const propose = vi.spyOn(RaftNode.prototype, "propose");
  onTestFinished(() => propose.mockRestore());
  await cluster.put({ other: "1" });
  const raft = propose.mock.contexts[0] as RaftNode;

  const index = raft.propose(
    encodeWrite({ token: oldToken, conditions: [], changes: [{ key: "leader", value: "stale" }] }),
  );
  await cluster.world.scheduler.until(() => cluster.store(controller.nodeId).status().commitIndex === index);
  await cluster.whole();

  expect(leadersIn(cluster)).toEqual(["successor", "successor", "successor"]);
});
