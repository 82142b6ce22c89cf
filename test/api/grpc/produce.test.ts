import { status } from "@grpc/grpc-js";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { decodeRequest } from "../../../src/api/grpc/decode-request.js";
import { limits } from "../../../src/api/grpc/limits.js";
import { TidemarkError } from "../../../src/platform/errors.js";
import { nodeClock } from "../../../src/platform/node/clock.js";
import type { ProduceRequest } from "../../../src/proto/generated/tidemark/v1/ProduceRequest.js";
import { logService } from "../../../src/proto/public-api.js";
import { readBatchHeader } from "../../../src/records/batch.js";
import { decodeBatch } from "../../../src/records/decode.js";
import { framed, MiB, rawCall, rawSession, serve, settled, until } from "./harness.js";
import { batchOf } from "./scripted-broker.js";

const { Produce, ProduceStream } = logService;
const empty = Buffer.alloc(0);
const records = [{ value: Buffer.from("v") }];

describe("Produce", () => {
  test("encodes plain records, keeping null apart from empty and stamping those without a time", async () => {
    const { stock, broker } = await serve({ clock: { ...nodeClock, wallMs: () => 777 } });
    const headers = [{ key: "null" }, { key: "empty", value: empty }];
    await stock.call(Produce, {
      topic: "t",
      records: [
        { key: empty, headers },
        { value: empty, timestampMs: 0 },
      ],
    });

    const [request] = broker.produced;
    expect(request).toMatchObject({
      topic: "t",
      topicId: undefined,
      leaderEpoch: undefined,
      acks: "all",
      timeoutMs: 30_000,
    });
    expect(decodeBatch(request.batch)).toEqual([
      { offset: 0, timestampMs: 777, key: empty, value: null, headers: [{ key: "null", value: null }, headers[1]] },
      { offset: 1, timestampMs: 0, key: null, value: empty, headers: [] },
    ]);
  });

  test("puts the producer's sequence and the compression in the batch", async () => {
    const { stock, broker } = await serve();
    const producer = { producerId: 2 ** 40, producerEpoch: 2, baseSequence: 9 };
    const request = { records: [{ value: Buffer.alloc(1000) }], producer, compression: "COMPRESSION_GZIP" } as const;
    await stock.call(Produce, { ...request, records: [...request.records] });
    expect(readBatchHeader(broker.produced[0].batch)).toMatchObject({ ...producer, compression: "gzip" });
  });

  test("hands the broker a batch that keeps no larger buffer alive", async () => {
    const { stock, broker } = await serve();
    await stock.call(Produce, { batch: batchOf(["small"]) });
    await stock.call(Produce, { batch: batchOf([Buffer.alloc(10_000)]), topic: "x".repeat(100_000) });
    await stock.call(Produce, { records });
    expect(broker.produced.map(({ batch }) => batch.buffer.byteLength - batch.length)).toEqual([0, 0, 0]);
  });

  test("refuses a bad field by its name", async () => {
    const { stock, broker } = await serve();
    const cases: [ProduceRequest, string][] = [
      [{ records, partition: -1 }, "partition is -1"],
      [{ records, leaderEpoch: -2 }, "leader_epoch is -2"],
      [{ records, timeoutMs: -1 }, "timeout_ms is -1"],
      [{ records, acks: 9 as 0 }, "acks is 9"],
      [{ records, compression: 9 as 0 }, "compression is 9"],
      [{ records: [{ timestampMs: -1 }] }, "timestamp_ms is -1"],
      [{ records, producer: { producerId: "9007199254740992" } }, "producer_id is 9007199254740992"],
      [{ records, producer: { producerEpoch: 32_768 } }, "producer_epoch is 32768"],
      [{ records, producer: { baseSequence: -1 } }, "base_sequence is -1"],
      [{}, "needs records or a batch"],
      [{ records, batch: batchOf(["a"]) }, "must not set records"],
      [{ producer: {}, batch: batchOf(["a"]) }, "must not set records, producer"],
    ];
    for (const [request, words] of cases) {
      const error = await stock.failure(Produce, request);
      expect(error.code).toBe(status.INVALID_ARGUMENT);
      expect(error.details).toMatch(/^INVALID_REQUEST: /);
      expect(error.details).toContain(words);
    }
    expect(broker.produced).toEqual([]);
  });

  test.each([limits.itemsPerProduce + 1, 8_000_000])("refuses %i empty records", async (count) => {
    const { stock } = await serve();
    const emptyRecord = Produce.requestSerialize({ records: [{}] });
    const error = await stock.failure(Produce, Buffer.alloc(count * emptyRecord.length, emptyRecord));
    expect(error.details).toContain("BATCH_TOO_LARGE: The request has over 100000 records");
  });

  test("any bytes decode or fail with a code", () => {
    const decodes = (bytes: Uint8Array): void => {
      try {
        expect(decodeRequest(Produce, Buffer.from(bytes), { 7: { 3: {} } })).toHaveProperty("records");
      } catch (error) {
        expect(error).toMatchObject({ code: "INVALID_REQUEST" });
      }
    };
    const byte = fc.oneof(fc.constantFrom(0x3a, 0x1a, 0, 2, 4, 0xff), fc.nat(255));
    fc.assert(
      fc.property(fc.array(byte, { maxLength: 24 }), (bytes) => decodes(Uint8Array.from(bytes))),
      { seed: 1, numRuns: 2000 },
    );
  });
});

describe("ProduceStream", () => {
  test("starts requests in order, answers them as they finish, and outlives their errors", async () => {
    const { stock, broker } = await serve();
    const started: string[] = [];
    let finishSlow = (): void => {};
    broker.produce = async ({ topic }) => {
      started.push(topic);
      if (topic === "slow") await new Promise<void>((resolve) => (finishSlow = resolve));
      if (topic === "bad") throw new TidemarkError("OUTCOME_UNKNOWN", "The leader changed.");
      return { baseOffset: 5, leaderEpoch: 1, duplicate: false };
    };
    const { call, answers, ended } = stock.stream(ProduceStream);
    for (const [requestId, topic] of ["slow", "bad", "quick"].entries())
      call.write({ requestId, request: { topic, records } });
    call.end({ requestId: 3 });
    await until(() => answers.length === 3);
    finishSlow();

    expect(await ended).toBeUndefined();
    expect(started).toEqual(["slow", "bad", "quick"]);
    expect(answers[3]).toMatchObject({ requestId: 0, response: { baseOffset: 5 } });
    expect(answers.toSorted((a, b) => a.requestId - b.requestId).map(({ error }) => error)).toMatchObject([
      undefined,
      { code: "ERROR_CODE_OUTCOME_UNKNOWN", message: "The leader changed.", retriable: true, uncertain: true },
      undefined,
      { code: "ERROR_CODE_INVALID_REQUEST", retriable: false, uncertain: false },
    ]);
  });

  test("ends at a message that cannot be decoded, and takes nothing after it", async () => {
    const { stock, broker } = await serve();
    const { call, ended } = stock.stream(ProduceStream);
    call.write({ requestId: 1, request: { records } });
    call.write(Buffer.from([0x12, 0x7f, 1]));
    call.write({ requestId: 2, request: { records } });
    expect(await ended).toMatchObject({ code: status.INVALID_ARGUMENT });
    expect(broker.produced).toHaveLength(1);
  });

  test.each([
    { limit: "bytes", valueBytes: MiB, sent: 24, taken: limits.requestBytesPerStream / MiB, ahead: 1 },
    {
      limit: "requests",
      valueBytes: 1,
      sent: limits.requestsPerStream + 100,
      taken: limits.requestsPerStream,
      ahead: 17,
    },
  ])(
    "stops reading at its limit of $limit, and goes on once there are answers",
    async ({ valueBytes, sent, taken, ahead }) => {
      const { address, broker } = await serve();
      let started = 0;
      let open = (): void => {};
      const gate = new Promise<void>((resolve) => (open = resolve));
      broker.produce = async () => {
        started++;
        await gate;
        return { baseOffset: 0, leaderEpoch: 0, duplicate: false };
      };
      const session = await rawSession(address);
      const stream = rawCall(session, ProduceStream).resume();
      const message = framed(
        ProduceStream.requestSerialize({ request: { batch: batchOf([Buffer.alloc(valueBytes)]) } }),
      );
      for (let n = 0; n < sent; n++) stream.write(message);

      await until(() => started >= taken);
      // When the limit is reached one read may be under way, and Node may hold sixteen messages that came together.
      expect(await settled(session, () => started)).toBeLessThanOrEqual(taken + ahead);
      open();
      await until(() => started === sent);
    },
  );

  test("stops reading from a client that does not read its answers", async () => {
    const { address, broker } = await serve();
    let started = 0;
    broker.produce = async () => {
      started++;
      throw new TidemarkError("BROKER_BUSY", "x".repeat(1000));
    };
    const session = await rawSession(address);
    const stream = rawCall(session, ProduceStream);
    const message = framed(ProduceStream.requestSerialize({ request: { records } }));
    stream.write(Buffer.concat(Array(4000).fill(message)));

    await until(() => started >= limits.requestsPerStream);
    expect(await settled(session, () => started)).toBeLessThan(limits.requestsPerStream + 300);
    stream.resume();
    await until(() => started === 4000);
  });
});
