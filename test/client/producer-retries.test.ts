import { describe, expect, test } from "vitest";
import type { ProducerOptions } from "../../src/client/options.js";
import { ProduceError } from "../../src/client/produce-error.js";
import { readBatchHeader } from "../../src/records/batch.js";
import { SimRandom } from "../sim/sim-random.js";
import { loseAnswer, never, numbered, outcomeOf, refuse, scripted } from "./scripted-cluster.js";

/** A producer that puts each record in a batch of its own, and has had "first" acknowledged. */
async function running(options: ProducerOptions = {}) {
  const { cluster, client, log } = await scripted();
  const producer = client.producer({ batchBytes: 1, ...options });
  const send = (...values: string[]) =>
    cluster.run(Promise.all(values.map((value) => outcomeOf(producer.send("t", { value })))));
  await send("first");
  return { cluster, client, log, producer, send };
}

describe("an idempotent producer", () => {
  test("writes a batch once when its answer is lost", async () => {
    const { cluster, log, send } = await running();
    cluster.on("produce", loseAnswer, 5);

    expect(await send(...numbered(8))).toMatchObject(numbered(8).map((_, index) => ({ offset: index + 1 })));
    expect(log.values()).toEqual(["first", ...numbered(8)]);
  });

  test("keeps the order, and its epoch, when the first of several batches is refused", async () => {
    const { cluster, log, send } = await running();
    cluster.on("produce", refuse("BROKER_BUSY"));

    await send(...numbered(8));

    expect(log.values()).toEqual(["first", ...numbered(8)]);
    expect(log.batches.at(-1)?.header.producerEpoch).toBe(0);
  });

  test("sends nothing past the fifth batch from one that is unanswered", async () => {
    const { cluster, log, send } = await running();
    cluster.on("produce", (serve) => loseAnswer(() => serve().then(() => cluster.delay(200))));

    const sent = send(...numbered(20));
    await cluster.scheduler.sleep(150);
    expect(log.endOffset).toBe(1 + 5);

    expect((await sent)[0]).toMatchObject({ offset: 1 });
    expect(log.values()).toEqual(["first", ...numbered(20)]);
  });

  test("goes on under a higher epoch after a batch is refused for good", async () => {
    const { cluster, log, send } = await running();
    cluster.on("produce", refuse("INVALID_BATCH"));

    const outcomes = await send("a", "b", "c");

    expect(outcomes).toMatchObject([{ code: "INVALID_BATCH", mayHaveLanded: false }, { offset: 1 }, { offset: 2 }]);
    expect(log.batches[1]?.header).toMatchObject({ producerEpoch: 1, baseSequence: 0 });
  });

  test("fences a request that it gave up, so that it cannot land behind later records", async () => {
    const { cluster, log, send } = await running({ deliveryTimeoutMs: 500, requestTimeoutMs: 600 });
    let late: Promise<unknown> = never();
    cluster.on("produce", (serve) => {
      late = outcomeOf(cluster.delay(2000).then(serve));
      return late;
    });

    expect(await send("stray")).toMatchObject([{ code: "TIMED_OUT", mayHaveLanded: true }]);
    await send("b");

    expect(await cluster.run(late)).toMatchObject({ code: "PRODUCER_FENCED" });
    expect(log.values()).toEqual(["first", "b"]);
  });

  test("starts again when the broker has forgotten it or lost its tail", async () => {
    const { cluster, log, send } = await running();

    log.forgetProducers();
    await send("a", "b");
    log.truncate(2);
    cluster.elect(log, 2);
    await send("c", "d");

    expect(log.values()).toEqual(["first", "a", "c", "d"]);
  });

  test("never sends a batch that may have landed under a new identity", async () => {
    const { cluster, log, send } = await running();
    cluster.on("produce", (serve) => loseAnswer(() => serve().then(() => log.forgetProducers())));

    const outcomes = await send("a", "b");

    expect(outcomes).toMatchObject([{ code: "OUTCOME_UNKNOWN", mayHaveLanded: true }, { offset: 2 }]);
    expect(log.values()).toEqual(["first", "a", "b"]);
  });

  test("takes a new id when it is fenced", async () => {
    const { cluster, log, send } = await running();
    cluster.on("produce", refuse("PRODUCER_FENCED"));

    await send("a");

    expect(log.batches.map(({ header }) => header.producerId)).toEqual([1, 2]);
  });
});

describe("a send that runs out of time", () => {
  test("certainly failed if every attempt was refused, and says why", async () => {
    const { cluster, send } = await running({ deliveryTimeoutMs: 1000 });
    cluster.on("produce", refuse("NOT_ENOUGH_REPLICAS"), 1000);

    expect(await send("a")).toMatchObject([{ code: "NOT_ENOUGH_REPLICAS", mayHaveLanded: false }]);
  });

  test("may have landed if one attempt was unclear, however many were refused after it", async () => {
    const { cluster, send } = await running({ deliveryTimeoutMs: 1000 });
    cluster.on("produce", refuse("CONNECTION_LOST"));
    cluster.on("produce", refuse("NOT_ENOUGH_REPLICAS"), 1000);

    const message = expect.stringMatching(/NOT_ENOUGH_REPLICAS.*may have been written/);
    expect(await send("a")).toMatchObject([{ code: "OUTCOME_UNKNOWN", mayHaveLanded: true, message }]);
  });

  test("certainly failed if its topic could not be looked up", async () => {
    const { cluster, client } = await scripted();
    const producer = client.producer({ deliveryTimeoutMs: 1000 });
    cluster.on("metadata", refuse("UNAVAILABLE"), 10_000);

    const early = outcomeOf(producer.send("t", { value: "early" }));
    await cluster.scheduler.sleep(600);
    const later = producer.send("t", { value: "later" });
    expect(await cluster.run(early)).toMatchObject({ code: "UNAVAILABLE", mayHaveLanded: false });
    cluster.heal();

    expect(await cluster.run(later)).toMatchObject({ offset: 0 });
  });
});

describe("finding the leader", () => {
  test("a refusal's hint is followed without any metadata", async () => {
    const { cluster, log, send } = await running();
    for (const nodeId of [1, 2, 3]) cluster.trail(nodeId);
    cluster.elect(log, 2);

    expect(await send("a", "b")).toMatchObject([{ offset: 1 }, { offset: 2 }]);
  });

  test.each(["trails", "is frozen"])("a killed leader's successor is found while another broker %s", async (fault) => {
    const { cluster, log, send } = await running();
    if (fault === "trails") cluster.trail(2);
    else cluster.frozen.add(2);
    cluster.dead.add(1);

    const sent = send("a");
    await cluster.scheduler.sleep(100);
    cluster.elect(log, 3);
    await cluster.scheduler.sleep(60);

    expect(log.values()).toEqual(["first", "a"]);
    expect(await sent).toMatchObject([{ offset: 1 }]);
  });

  test("a frozen leader is left as soon as it is replaced, and its connection closed when it times out", async () => {
    const { cluster, log, send } = await running();
    cluster.frozen.add(1);

    const sent = send("a", "b");
    await cluster.scheduler.sleep(2000);
    cluster.elect(log, 2);
    await cluster.scheduler.sleep(70);
    expect(log.values()).toEqual(["first", "a", "b"]);

    await sent;
    await cluster.scheduler.sleep(15_000);
    expect(cluster.closedConnections).toEqual([1]);
  });

  test("many stuck partitions share their requests for metadata", async () => {
    const { cluster, client } = await scripted({ partitions: 100, leader: 1 });
    await cluster.run(client.admin.describeTopic("t"));
    cluster.dead.add(1);
    cluster.calls.length = 0;

    const records = numbered(100).map((value, partition) => ({ value, partition }));
    await cluster.run(outcomeOf(client.producer({ deliveryTimeoutMs: 500 }).sendMany("t", records)));

    expect(cluster.callsOf("metadata").length).toBeLessThan(cluster.callsOf("newProducerId").length / 10);
  });

  test("a leader that has not yet heard of the topic is asked again", async () => {
    const { cluster, send } = await running();
    cluster.on("produce", refuse("TOPIC_NOT_FOUND"), 2);
    cluster.on("produce", refuse("TOPIC_RECREATED"), 2);

    expect(await send("a")).toMatchObject([{ offset: 1 }]);
  });

  test("records meant for a deleted topic fail, and later ones go to its successor", async () => {
    const { cluster, send } = await running();
    const successor = cluster.create("t");

    expect(await send("a")).toMatchObject([{ code: "TOPIC_RECREATED", mayHaveLanded: false }]);
    await send("b");
    cluster.delete("t");

    expect(await send("c")).toMatchObject([{ code: "TOPIC_NOT_FOUND", mayHaveLanded: false }]);
    expect(successor.values()).toEqual(["b"]);
  });
});

test.each([1, 0] as const)("with acks=%i, a leader that refuses at first does not reorder records", async (acks) => {
  const { cluster, client, log } = await scripted();
  const records = numbered(8).map((value) => ({ value }));
  cluster.on("produce", refuse("UNKNOWN_EPOCH"));

  await cluster.run(client.producer({ acks, batchBytes: 1 }).sendMany("t", records));

  expect(log.values()).toEqual(numbered(8));
  expect(
    cluster.callsOf("produce").map(({ request }) => [request.acks, readBatchHeader(request.batch).producerId]),
  ).toEqual(new Array(9).fill([acks, -1]));
});

test.each(numbered(40))("seed %s: through any faults, records land once, in order and as reported", async (seed) => {
  const random = new SimRandom(seed);
  const { cluster, log, producer, send } = await running({
    batchBytes: random.pick([1, 150]),
    deliveryTimeoutMs: random.pick([100, 400, 5000]),
    requestTimeoutMs: random.pick([30, 1000]),
  });
  const faultRate = random.between(0.05, 0.5);
  const faults: ((serve: () => Promise<unknown>) => unknown)[] = [
    loseAnswer,
    refuse("CONNECTION_LOST"),
    refuse("BROKER_BUSY"),
    refuse("INVALID_BATCH"),
    (serve) => cluster.delay(random.scale(1, 1500)).then(serve),
    (serve) => serve().finally(() => cluster.delay(random.scale(1, 1500))),
    (serve) => serve().finally(() => cluster.elect(log, random.integer(1, 3))),
  ];
  cluster.on("produce", (serve) => (random.chance(faultRate) ? random.pick(faults)(serve) : serve()), 10_000);

  const sends = [];
  for (const value of numbered(150)) {
    const controller = new AbortController();
    sends.push(outcomeOf(producer.send("t", { value }, controller)));
    if (random.chance(0.1)) cluster.scheduler.after(random.scale(0.1, 50), () => controller.abort());
    if (random.chance(0.5)) await cluster.scheduler.sleep(random.scale(0.5, 50));
  }
  const outcomes = await cluster.run(Promise.all(sends));
  cluster.heal();
  await cluster.scheduler.sleep(2000);

  const values = log.values();
  const landed = values.slice(1).map(Number);
  expect(landed).toEqual([...new Set(landed)].sort((a, b) => a - b));
  outcomes.forEach((outcome, index) => {
    if ("offset" in outcome) expect(values[outcome.offset]).toBe(String(index));
    else if (!(outcome instanceof ProduceError && outcome.mayHaveLanded)) expect(landed).not.toContain(index);
  });
  expect(await send("last")).toMatchObject([{ offset: values.length }]);
  expect(producer.bufferedBytes).toBe(0);
});
