import { describe, expect, test } from "vitest";
import { logService } from "../../src/proto/public-api.js";
import { batchHeaderBytes, stampChecksum } from "../../src/records/batch.js";
import { fieldAt } from "../../src/records/layout.js";
import { serve } from "../api/grpc/harness.js";
import { batchOf } from "../api/grpc/scripted-broker.js";
import { groupStage, until, valuesIn } from "./group/stage.js";
import { scripted } from "./scripted-cluster.js";

/** A batch of `span` offsets, of which compaction has left the first few or none. */
function thinned(span: number, ...values: string[]): Buffer {
  const whole = batchOf(values.length === 0 ? ["gone"] : values);
  const batch = values.length === 0 ? whole.subarray(0, batchHeaderBytes) : whole;
  batch.writeInt32BE(batch.length - fieldAt.leaderEpoch, fieldAt.length);
  batch.writeInt32BE(values.length, fieldAt.recordCount);
  batch.writeInt32BE(span - 1, fieldAt.lastOffsetDelta);
  stampChecksum(batch);
  return batch;
}

describe.each([
  ["an empty batch", () => [thinned(3), thinned(4, "a", "b"), thinned(2), thinned(5)], ["a", "b"]],
  ["a gap", () => [thinned(9), thinned(5, "a")], ["a"]],
  ["nothing but emptiness", () => [thinned(14)], []],
])("a log that ends in %s", (_, batches, values) => {
  test.each([0, 13])("is read to its end from offset %i", async (from) => {
    const { cluster, client, log } = await scripted();
    for (const batch of batches()) log.append(batch);
    const consumer = client.consume("t", { from, fetchBytes: 1 });

    expect(await cluster.run(valuesIn(consumer))).toEqual(from === 0 ? values : []);
    expect(consumer.positions()).toMatchObject([{ offset: 14, lastEpoch: 0 }]);
  });

  test("gives readers of plain records its end as their next offset", async () => {
    const { broker, stock } = await serve();
    for (const batch of batches()) broker.append(batch);
    const { results } = await stock.call(logService.Fetch, { partitions: [{ topic: "t" }] });
    const { answers } = stock.stream(logService.Subscribe, { topic: "t", offset: 0, maxBytes: 1 });

    expect(results[0].data).toMatchObject({ nextOffset: 14, lastEpoch: 3 });
    await until(() => answers.at(-1)?.data?.nextOffset === 14);
    expect(answers.flatMap(({ data }) => data?.records.map(({ value }) => String(value)))).toEqual(values);
  });
});

describe("a topic that a broker has compacted", () => {
  const { client, topic } = groupStage({ size: 1, settings: { compactionIntervalMs: 100 } });
  const settings = { "cleanup.policy": "compact", "max.compaction.lag.ms": 1, "delete.retention.ms": 1 };

  test("is read across its gaps by a group, which commits past them", async () => {
    const { name, consume, describe, committed } = await topic({ settings });
    const producer = client().producer();
    // Each key is a record of the batch, and a capital is a tombstone.
    for (const keys of ["ab", "acbdx", "b", "DX", "z"]) {
      const records = [...keys].map((key) => ({ key: key.toLowerCase(), value: /[a-z]/.test(key) ? key : null }));
      await producer.sendMany(name, records);
    }
    await until(async () => String(await valuesIn(client().consume(name))) === "a,c,b,z");

    for await (const { value } of consume()) if (String(value) === "b") break;
    expect(await committed()).toEqual([7]);
    await client().admin.resetGroup(name, { to: 8 });
    expect((await describe()).partitions).toMatchObject([{ endOffset: 11, lag: 3, lagSeconds: expect.any(Number) }]);
    expect([await valuesIn(consume()), await committed()]).toEqual([["z"], [11]]);
  });
});
