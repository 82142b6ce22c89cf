import { status } from "@grpc/grpc-js";
import { loadSync, type MethodDefinition, type ServiceDefinition } from "@grpc/proto-loader";
import { service as health } from "grpc-health-check";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { InvariantError } from "../../../src/platform/assert.js";
import { TidemarkError } from "../../../src/platform/errors.js";
import { silentLogger } from "../../../src/platform/logger.js";
import { nodeClock } from "../../../src/platform/node/clock.js";
import { errorMessage, flowControlWindowBytes, logService } from "../../../src/proto/public-api.js";
import { rawSession, serve, until } from "./harness.js";
import { batchOf } from "./scripted-broker.js";

const { Produce, ProduceStream, Fetch, Subscribe, NewProducerId } = logService;
const records = [{ value: Buffer.from("v") }];
/** Longer than a test may take, so a stop that waits for it fails the test. */
const graceMs = 3_600_000;

function reflection(version: string): MethodDefinition<object, object> {
  const schema = loadSync(`node_modules/@grpc/reflection/build/proto/grpc/reflection/${version}/reflection.proto`);
  return (schema[`grpc.reflection.${version}.ServerReflection`] as ServiceDefinition).ServerReflectionInfo;
}

describe("starting", () => {
  test("on a port in use names the address and prints nothing", async () => {
    const { server, address } = await serve();
    const printed = vi.spyOn(console, "error");
    onTestFinished(() => printed.mockRestore());
    await expect(serve({ listen: server.address })).rejects.toMatchObject({
      code: "ADDRESS_UNAVAILABLE",
      message: expect.stringContaining(`${address}: another program listens there`),
    });
    expect(printed).not.toHaveBeenCalled();
  });

  test("offers the wide flow-control window, for each stream and for the connection", async () => {
    const session = await rawSession((await serve()).address);
    await new Promise((resolve) => session.ping(resolve));
    expect(session.remoteSettings).toMatchObject({
      initialWindowSize: flowControlWindowBytes,
      maxConcurrentStreams: 1000,
    });
    expect(session.state.remoteWindowSize).toBe(flowControlWindowBytes);
  });
});

describe("a failed call", () => {
  test("has a status, text trailers and the whole error", async () => {
    const { stock, broker } = await serve();
    broker.produce = () =>
      Promise.reject(new TidemarkError("NOT_LEADER", "Broker 2 leads.", { leader: 2, leaderEpoch: 0 }));
    const error = await stock.failure(Produce, { records });
    expect(error).toMatchObject({ code: status.FAILED_PRECONDITION, details: "NOT_LEADER: Broker 2 leads." });
    expect(error.metadata.getMap()).toMatchObject({
      "tidemark-error-code": "NOT_LEADER",
      "tidemark-retriable": "true",
      "tidemark-uncertain": "false",
      "tidemark-leader": "2",
      "tidemark-leader-address": "127.0.0.1:2",
    });
    expect(errorMessage.deserialize(error.metadata.get("tidemark-error-bin")[0] as Buffer)).toMatchObject({
      code: "ERROR_CODE_NOT_LEADER",
      details: { leader: 2, leaderAddress: "127.0.0.1:2", leaderEpoch: 0 },
    });
  });

  test("keeps its trailers small and valid whatever the message quotes", async () => {
    const { stock, broker } = await serve();
    broker.newProducerId = () => Promise.reject(new TidemarkError("TOPIC_NOT_FOUND", `\ud83d\n${"🌊".repeat(50_000)}`));
    const error = await stock.failure(NewProducerId, {});
    expect(error.code).toBe(status.NOT_FOUND);
    expect(Buffer.byteLength(error.details)).toBeLessThan(1100);
  });

  test("on a bug is INTERNAL and logged, and only a broken invariant is thrown again", async () => {
    const logger = { ...silentLogger, error: vi.fn() };
    const raised: (() => void)[] = [];
    const { stock, broker } = await serve({
      logger,
      clock: { ...nodeClock, soon: (callback) => raised.push(callback) },
    });
    for (const bug of [new TypeError("oops"), new InvariantError("broken")]) {
      broker.newProducerId = () => Promise.reject(bug);
      expect((await stock.failure(NewProducerId, {})).code).toBe(status.INTERNAL);
      expect(logger.error).toHaveBeenLastCalledWith({ err: bug }, expect.any(String));
    }
    expect(raised).toHaveLength(1);
    expect(raised[0]).toThrow("broken");
  });
});

test("health follows setServing", async () => {
  const { stock, server } = await serve();
  expect(await stock.call(health.Check, { service: "" })).toEqual({ status: "NOT_SERVING" });
  server.setServing(true);
  expect(await stock.call(health.Check, { service: "tidemark.v1.LogService" })).toEqual({ status: "SERVING" });
});

test.each(["v1", "v1alpha"])(
  "reflection %s describes the services with the names of the proto files",
  async (version) => {
    const { call, answers, ended } = (await serve()).stock.stream(reflection(version));
    call.write({ listServices: "*" });
    call.end({ fileContainingSymbol: "tidemark.v1.AdminService" });
    expect(await ended).toBeUndefined();
    const names = ["tidemark.v1.LogService", "tidemark.v1.AdminService", "grpc.health.v1.Health"];
    expect(answers[0]).toEqual(
      expect.objectContaining({
        listServicesResponse: { service: expect.arrayContaining(names.map((name) => ({ name }))) },
      }),
    );
    const [file] = (answers[1] as { fileDescriptorResponse: { fileDescriptorProto: Buffer[] } }).fileDescriptorResponse
      .fileDescriptorProto;
    expect(file.toString()).toContain("high_water_mark");
    expect(file.toString()).toContain("SettingsEntry");
  },
);

describe("stopping", () => {
  test("answers waiting fetches and ends every open stream without using the grace period", async () => {
    const { stock, server, broker } = await serve();
    const fetch = stock.call(Fetch, { partitions: [{}], maxWaitMs: graceMs });
    const produce = stock.stream(ProduceStream);
    produce.call.write({});
    const reflect = stock.stream(reflection("v1"));
    reflect.call.write({ listServices: "*" });
    const streams = [
      produce,
      reflect,
      stock.stream(Subscribe, { offset: 0 }),
      stock.stream(health.Watch, { service: "" }),
    ];
    await until(() => broker.parkedFetches === 2 && streams.every(({ answers }) => answers.length > 0));

    await server.stop({ graceMs });
    expect((await fetch).results[0].data?.records).toEqual([]);
    for (const { ended } of streams) expect(await ended).toMatchObject({ code: status.UNAVAILABLE });
  });

  test("lets a write under way finish, and refuses a later one for certain", async () => {
    // With no timer to end it, the stream lasts until the client closes it, however slow the machine is.
    const { connection, server, broker } = await serve({ clock: { ...nodeClock, after: () => ({ cancel() {} }) } });
    const finish: (() => void)[] = [];
    broker.produce = () =>
      new Promise((resolve) => finish.push(() => resolve({ baseOffset: 4, leaderEpoch: 1, duplicate: false })));
    const request = { topic: "t", partition: 0, batch: batchOf(["a"]), acks: "all", timeoutMs: 1000 } as const;
    const early = connection.produce(request);
    await until(() => finish.length === 1);

    const stopped = server.stop({ graceMs });
    await expect(connection.produce(request)).rejects.toMatchObject({ code: "UNAVAILABLE" });
    finish[0]();
    expect(await early).toMatchObject({ baseOffset: 4 });
    await stopped;
    expect(finish).toHaveLength(1);
  });

  test("drops what is left when the grace period ends, and frees the port", async () => {
    const { connection, server, broker } = await serve();
    const stuck = vi.fn(() => new Promise<number>(() => {}));
    broker.newProducerId = stuck;
    const outcome = expect(connection.newProducerId()).rejects.toMatchObject({ code: "CONNECTION_LOST" });
    await until(() => stuck.mock.calls.length === 1);
    await server.stop({ graceMs: 10 });
    await outcome;
    await serve({ listen: server.address });
  });
});
