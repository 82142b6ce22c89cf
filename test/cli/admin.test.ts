import { expect, test, vi } from "vitest";
import { sharedCluster } from "./shared-cluster.js";

const { cluster, client, run } = sharedCluster(3);

const json = async (...args: string[]) => JSON.parse((await run(...args, "--json")).stdout);
const partitionOf = async (topic: string) => (await client().admin.describeTopic(topic)).partitions[0];
const until = (topic: string, expected: object) =>
  vi.waitFor(async () => expect(await partitionOf(topic)).toMatchObject(expected), { timeout: 60_000 });
const fullIsr = { isr: [expect.anything(), expect.anything(), expect.anything()] };

test("a topic is created, listed, described, altered and deleted", async () => {
  expect(await run("topic", "create", "orders", "--partitions", "2", "--set", "retention.ms=2d")).toMatchObject({
    code: 0,
    stdout: "",
    stderr: "Created orders with 2 partitions and 3 replicas.\n",
  });
  await client().producer().send("orders", { value: "a", partition: 1 });

  expect((await run("topic", "list")).stdout).toMatch(/^TOPIC +PARTITIONS +REPLICAS.*\norders +2 +3 +0 +0\n$/);
  const number = expect.any(Number);
  const state = { leader: number, leaderEpoch: number, replicas: fullIsr.isr, ...fullIsr, logStartOffset: 0 };
  expect(await json("topic", "describe", "orders")).toMatchObject({
    name: "orders",
    id: expect.any(String),
    settings: { "retention.ms": "172800000", "min.insync.replicas": "2" },
    partitions: [
      { partition: 0, ...state, highWaterMark: 0 },
      { partition: 1, ...state, highWaterMark: 1 },
    ],
  });

  const altered = await run("topic", "alter", "orders", "--set", "segment.bytes=10 MiB", "--unset", "retention.ms");
  expect(altered.stdout).toMatch(/segment.bytes +10485760\n/);
  expect(altered.stdout).not.toContain("172800000");

  expect(await json("topic", "delete", "orders")).toEqual({ name: "orders", deleted: true });
  await vi.waitFor(async () => expect(await client().admin.listTopics()).toEqual([]), { timeout: 60_000 });
});

test("a refusal is one line that starts with its code", async () => {
  const stderr = expect.stringMatching(/^INVALID_TOPIC_NAME: .*\n$/);
  expect(await run("topic", "create", "../up")).toMatchObject({ code: 1, stdout: "", stderr });
});

test("elect moves a leadership", async () => {
  await client().admin.createTopic("moved");
  const leader = (await partitionOf("moved")).replicas[1];
  expect(await json("partition", "elect", "moved", "0", "--leader", String(leader))).toMatchObject({ leader });
});

test("status and verify name a broker that is down, and verify passes once it is back", async () => {
  await client().admin.createTopic("checked");
  await client().producer().send("checked", { value: "a" });
  const victim = (await partitionOf("checked")).replicas[2];
  await cluster().crash(victim);
  await until("checked", { isr: expect.not.arrayContaining([victim]) });

  const status = await run("cluster", "status");
  const failed = await run("cluster", "verify", "checked");
  await cluster().restart(victim);
  await until("checked", fullIsr);
  await until("moved", fullIsr);

  expect(status.stdout).toMatch(new RegExp(`\n${victim} +fenced `));
  expect(status.stdout).toMatch(/\nchecked\/0 +\d +\d,\d,\d +\d,\d /);
  expect(failed).toMatchObject({ code: 1, stdout: expect.stringContaining("FAILED") });
  expect(failed.stderr).toContain(`checked/0: the replica on broker ${victim} cannot be read`);
  expect(await json("cluster", "verify")).toMatchObject({
    identical: true,
    partitions: [{ topic: "checked" }, { topic: "moved" }],
  });
});

test("an unclean election shows what may be lost, and does nothing unasked", async () => {
  await client().admin.createTopic("risky", { replicas: 2, settings: { "min.insync.replicas": 1 } });
  const [ahead, behind] = (await partitionOf("risky")).replicas;
  const producer = client().producer();
  await producer.send("risky", { value: "kept" });
  await cluster().crash(behind);
  await producer.send("risky", { value: "lost" });
  await cluster().crash(ahead);
  await cluster().restart(behind);
  await until("risky", { leader: null });

  const refused = await run("partition", "elect", "risky", "0", "--unclean");
  expect(refused.code).toBe(1);
  expect(refused.stderr).toMatch(new RegExp(`\n${ahead} +unreachable`));
  // The replica vouches only for what is below its own mark, and may have crashed before it saved the mark of 1.
  expect(refused.stderr).toMatch(/from offset [01] on.*lost[\s\S]*Add --yes/);
  expect(await partitionOf("risky")).toMatchObject({ leader: null });

  expect(await json("partition", "elect", "risky", "0", "--unclean", "--yes")).toMatchObject({ leader: behind });
  expect((await run("consume", "risky")).stdout).toBe("kept\n");
});
