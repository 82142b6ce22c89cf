import type { Client } from "../src/client/index.js";
import { type ProcessCluster, waitUntil } from "../test/support/process-cluster.js";
import { createTopic, readBack, recordValue, waitUntilInSync } from "./workload.js";

export interface Failure {
  readonly victim: "controller" | "other";
  readonly signal: "SIGKILL" | "SIGSTOP";
}

const recordsOnEachSide = 200;

/** The longest time in milliseconds between two acknowledgements, around the failure of a partition's leader. */
export async function measureFailover(
  { cluster, client }: { cluster: ProcessCluster; client: Client },
  topic: string,
  { victim, signal }: Failure,
): Promise<number> {
  // Each broker leads one of three partitions, so the controller does, and so does another.
  await createTopic(client, topic, { partitions: 3 });
  const controller = await waitUntil("there is a controller", async () => {
    return (await client.admin.describeCluster()).controller ?? undefined;
  });
  const { partitions } = await client.admin.describeTopic(topic);
  const target = partitions.find(({ leader }) => (leader === controller) === (victim === "controller"));
  if (target === undefined || target.leader === null) throw new Error(`No partition of ${topic} has such a leader`);
  const { partition, leader } = target;

  const producer = client.producer();
  let longestMs = 0;
  for (let n = 0; n < 2 * recordsOnEachSide; n++) {
    const sentMs = performance.now();
    const sent = producer.send(topic, { value: recordValue(n), partition });
    if (n === recordsOnEachSide) cluster.process(leader).signal(signal);
    await sent;
    if (n >= recordsOnEachSide) longestMs = Math.max(longestMs, performance.now() - sentMs);
  }
  await producer.close();

  if (signal === "SIGSTOP") cluster.process(leader).signal("SIGCONT");
  else await cluster.process(leader).exited;
  await cluster.startAll();
  await waitUntilInSync(client, topic);
  await readBack(client, topic, 2 * recordsOnEachSide);
  await client.admin.deleteTopic(topic);
  return longestMs;
}
