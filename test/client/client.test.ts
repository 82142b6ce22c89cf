import { describe, expect, test } from "vitest";
import { loseAnswer, never, outcomeOf, refuse, ScriptedCluster, scripted } from "./scripted-cluster.js";

describe("connecting", () => {
  test("fails at the first try if no broker listens, and names the addresses", async () => {
    const cluster = new ScriptedCluster();
    for (const nodeId of [1, 2]) cluster.dead.add(nodeId);

    await expect(cluster.connect({ bootstrap: ["broker:1", "broker:2"] })).rejects.toThrow(
      /^UNAVAILABLE: No broker answers at broker:1, broker:2.*tidemark serve/,
    );
    expect(cluster.calls).toHaveLength(2);
    expect(cluster).toMatchObject({ clientTimers: 0, openConnections: 0 });
  });

  test("waits for a broker that is not yet ready, while others are dead or frozen", async () => {
    const cluster = new ScriptedCluster();
    cluster.dead.add(1);
    cluster.frozen.add(2);
    cluster.on("metadata", refuse("UNAVAILABLE"), 20);

    await expect(cluster.connect()).resolves.toHaveProperty("admin");
  });

  test("gives up on silence, and leaves nothing behind", async () => {
    const cluster = new ScriptedCluster();
    cluster.on("metadata", never, 3);

    await expect(cluster.connect()).rejects.toThrow(/^TIMED_OUT: Connecting to broker:1, broker:2, broker:3/);
    await cluster.scheduler.sleep(1);
    expect(cluster).toMatchObject({ clientTimers: 0, openConnections: 0 });
  });

  test.each([[""], [[]], [undefined], [[7420]], ["no port"]])("refuses the bootstrap %j", async (bootstrap) => {
    await expect(new ScriptedCluster().connect({ bootstrap: bootstrap as never })).rejects.toThrow(/^INVALID_SETTING/);
  });

  test("does not take another cluster at the same addresses for its own", async () => {
    const { cluster, client } = await scripted();
    cluster.clusterId = "other";

    await expect(cluster.run(client.admin.listTopics())).rejects.toThrow(/belongs to cluster other/);
  });
});

describe("offsets", () => {
  test("an end offset that is overtaken by a later one does not make the end fall", async () => {
    const { cluster, client, log } = await scripted();
    cluster.on("findOffset", (serve) => serve().finally(() => cluster.delay(100)));

    const slow = client.offset("t", 0, "latest");
    await cluster.scheduler.sleep(50);
    log.write("a");

    expect(await cluster.run(client.offset("t", 0, "latest"))).toBe(1);
    expect(await cluster.run(slow)).toBe(1);
  });

  test("an answer from an older epoch than one seen is asked for again", async () => {
    const { cluster, client, log } = await scripted();
    cluster.on("findOffset", (serve) => serve().finally(() => cluster.delay(100)));

    const slow = client.offset("t", 0, "latest");
    await cluster.scheduler.sleep(50);
    cluster.elect(log, 2);
    log.write("a");

    expect(await cluster.run(client.offset("t", 0, "latest"))).toBe(1);
    expect(await cluster.run(slow)).toBe(1);
  });

  test("a name means the topic that has it now", async () => {
    const { cluster, client } = await scripted();
    await cluster.run(client.offset("t", 0, "latest"));
    cluster.create("t").write("a", "b");

    expect(await cluster.run(client.offset("t", 0, "latest"))).toBe(2);
  });
});

describe("admin", () => {
  test("a topic that only some brokers know is found", async () => {
    const { cluster, client } = await scripted();
    for (const nodeId of [1, 3]) cluster.trail(nodeId);
    cluster.create("new");

    expect(await cluster.run(client.producer().send("new", { value: "a" }))).toMatchObject({ offset: 0 });
    expect(await cluster.run(client.admin.listTopics())).toMatchObject([{ name: "new" }, { name: "t" }]);
  });

  test("trailing brokers neither hide a topic that the client created nor bring back one that it deleted", async () => {
    const { cluster, client } = await scripted();
    for (const nodeId of [1, 2]) cluster.trail(nodeId);
    await cluster.run(client.admin.createTopic("new", { settings: { "retention.ms": 5 } }));
    await cluster.run(client.admin.deleteTopic("t"));
    cluster.dead.add(3);

    expect(await cluster.run(client.admin.describeTopic("new"))).toMatchObject({ settings: { "retention.ms": "5" } });
    await expect(cluster.run(client.admin.describeTopic("t"))).rejects.toThrow(/^TOPIC_NOT_FOUND/);
  });

  test("a description has null for what no leader tells", async () => {
    const { cluster, client, log } = await scripted({ partitions: 3 });
    log.write("a");
    cluster.frozen.add(2);
    cluster.elect(cluster.partition("t", 2), undefined);

    const { partitions } = await cluster.scheduler.run(client.admin.describeTopic("t"), { limitMs: 3000 });

    expect(partitions).toMatchObject([
      { leader: 1, logStartOffset: 0, highWaterMark: 1 },
      { leader: 2, logStartOffset: null, highWaterMark: null },
      { leader: null, logStartOffset: null, highWaterMark: null },
    ]);
  });

  test("a change is tried again after a refusal or a lost request", async () => {
    const { cluster, client } = await scripted();
    cluster.on("createTopic", refuse("NOT_CONTROLLER"), 2);
    cluster.on("createTopic", refuse("CONNECTION_LOST"));

    expect(await cluster.run(client.admin.createTopic("new"))).toMatchObject({ name: "new" });
    await expect(cluster.run(client.admin.createTopic("new"))).rejects.toThrow(/^TOPIC_EXISTS/);
  });

  test("a creation whose answer was lost is reported neither as TOPIC_EXISTS nor as a success", async () => {
    const { cluster, client } = await scripted();
    cluster.on("createTopic", loseAnswer);

    expect(await cluster.run(outcomeOf(client.admin.createTopic("new")))).toMatchObject({
      code: "OUTCOME_UNKNOWN",
      cause: { code: "TOPIC_EXISTS" },
    });
  });

  test("a deletion whose answer was lost succeeds, and spares a successor of the same name", async () => {
    const { cluster, client } = await scripted();
    cluster.on("deleteTopic", (serve) => loseAnswer(() => serve().then(() => cluster.create("t"))));

    await cluster.run(client.admin.deleteTopic("t"));

    expect(await cluster.run(client.admin.listTopics())).toMatchObject([{ name: "t" }]);
  });

  test("a deletion of a topic that never was does not become a success", async () => {
    const { cluster, client } = await scripted();
    await expect(cluster.run(client.admin.deleteTopic("none"))).rejects.toThrow(/^TOPIC_NOT_FOUND/);

    cluster.on("deleteTopic", loseAnswer);
    await expect(cluster.run(client.admin.deleteTopic("none"))).rejects.toThrow(/^OUTCOME_UNKNOWN.*TOPIC_NOT_FOUND/);
  });

  test("a change that is aborted before it is sent is never sent", async () => {
    const { cluster, client } = await scripted();
    const controller = new AbortController();

    const outcome = outcomeOf(client.admin.createTopic("new", { signal: controller.signal }));
    controller.abort();
    await cluster.scheduler.sleep(1000);

    expect(await outcome).toHaveProperty("code", "ABORTED");
    expect(cluster.callsOf("createTopic")).toEqual([]);
  });
});
