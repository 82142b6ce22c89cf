import { ClusterImage } from "../../src/metadata/image.js";

/** Members as they joined: broker N first registers in epoch N. */
export const members = (...ids) => ids.map((nodeId) => ({ nodeId, brokerEpoch: nodeId }));
export const ids = (list) => list.map(({ nodeId }) => nodeId);

export const fenced = { state: "fenced" };
export const stoppedCleanly = { epoch: 10 };
export const crashed = { epoch: 10, cleanSinceEpoch: 10 };
export const wiped = { ...crashed, diskSinceEpoch: 10 };

/** Brokers 1 to 3, active in their first registration but for `changes`, which is keyed by node id. */
export function imageOf(changes = {}) {
  const entries = new Map();
  for (const nodeId of [1, 2, 3]) {
    const first = { nodeId, epoch: nodeId, cleanSinceEpoch: nodeId, diskSinceEpoch: nodeId, diskId: `disk-${nodeId}` };
    const record = { ...first, incarnation: "first", state: "active", ...changes[nodeId] };
    entries.set(`broker/${nodeId}`, { value: JSON.stringify(record), revision: 1 });
  }
  entries.set("broker-epoch", { value: '{"epoch":10}', revision: 1 });
  const image = new ClusterImage();
  image.apply({ revision: 1, snapshot: true, entries });
  return image;
}

export function factsOf(changes = {}, overrides = {}) {
  const image = imageOf(changes);
  return { image, isAvailable: (id) => image.isActive(id), areLinked: () => true, leaderships: () => 0, ...overrides };
}

/** Led by broker 1 with a full ISR, but for `changes`. */
export function partitionOf(changes = {}) {
  const all = members(1, 2, 3);
  return {
    ...{ topicId: "t", partition: 0, replicas: [1, 2, 3], minInSyncReplicas: 2, durability: "fsync" },
    ...{ leader: 1, leaderBrokerEpoch: 1, leaderEpoch: 5, isr: all, eligible: [], lastFullIsr: all },
    ...{ reason: "", revision: 7, ...changes },
  };
}
