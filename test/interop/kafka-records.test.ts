import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { waitUntil } from "../support/process-cluster.js";
import { kafkaClients } from "./kafka-clients/all.js";
import type { Read, Written } from "./kafka-clients/client.js";
import { readAll, write } from "./kafka-clients/tidemark.js";
import { useQuietCluster } from "./quiet-cluster.js";

const noTransactions = "Tidemark does not support transactions";
const tidemark = useQuietCluster(["--compaction-interval-ms", "100ms"], noTransactions);
const { all, go } = kafkaClients(() => tidemark.cluster.kafkaBootstrap);

/** In the order of their numbers in a batch's attributes. */
const codecs = ["none", "gzip", "snappy", "lz4", "zstd"] as const;
const hourAgo = Date.now() - 3_600_000;

function recordsOf(parts: readonly Partial<Written>[]): Read[] {
  const plain = { partition: 0, key: null, value: null, headers: [] };
  return parts.map((part, offset) => ({ ...plain, offset, timestamp: hourAgo + 1000 * offset, ...part }));
}

const withoutOffsets = (records: readonly Read[]): Written[] => records.map(({ offset: _, ...record }) => record);

const oddRecords = recordsOf([
  {
    key: "clé",
    value: "nul \0 and 潮",
    headers: [
      ["h", "1"],
      ["h", ""],
      ["né", null],
    ],
  },
  { key: "", value: "" },
  { key: "gone", value: null },
  { key: null, value: "older than the one before", timestamp: hourAgo - 1000 },
  { key: null, value: null },
  { key: "large", value: "x".repeat(900_000) },
]);

/** Each shrinks under any codec, even alone in its batch. Together they fill several blocks of every framing. */
const wordy = (label: string): Partial<Written>[] =>
  Array.from({ length: 150 }, (_, index) => ({ key: `${index}`, value: `${label} ${index} `.repeat(200) }));

/** What broker 1 has on disk of partition 0, read without any of its code. */
async function storedBatches(topic: string): Promise<{ codec: string; bytes: number }[]> {
  const partitions = join(tidemark.cluster.dataDir(1), "partitions");
  const folder = join(partitions, `${(await readdir(partitions)).find((name) => name.startsWith(`${topic}-0-`))}`);
  const batches = [];
  for (const segment of (await readdir(folder)).filter((name) => name.endsWith(".log")).sort()) {
    for (let rest = await readFile(join(folder, segment)); rest.length > 0; ) {
      const bytes = 12 + rest.readInt32BE(8);
      batches.push({ codec: codecs[rest.readInt16BE(21) & 7], bytes });
      rest = rest.subarray(bytes);
    }
  }
  return batches;
}

describe.for(all)("$name", (kafka) => {
  const expected = (records: readonly Read[]) =>
    kafka.setsTimestamps
      ? records
      : records.map((record) => ({ ...record, timestamp: expect.closeTo(Date.now(), -6) }));

  test("writes headers, timestamps and null, empty and large fields, and gRPC reads them", async () => {
    const topic = `odd-from-${kafka.name}`;
    await tidemark.client.admin.createTopic(topic);
    await kafka.produce(topic, withoutOffsets(oddRecords));
    expect(await readAll(tidemark.client, topic)).toEqual(expected(oddRecords));
  });

  test("reads the same when gRPC wrote them, and finds them by time", async () => {
    const topic = `odd-to-${kafka.name}`;
    await tidemark.client.admin.createTopic(topic);
    await write(tidemark.client, topic, withoutOffsets(oddRecords));
    expect(await kafka.read(topic)).toEqual(oddRecords);
    expect(await kafka.offsetAt(topic, hourAgo + 2001)).toBe(4);
  });

  test.for(codecs.slice(1))("writes %s, which is stored compressed, and gRPC reads it", async (codec) => {
    const topic = `${codec}-from-${kafka.name}`;
    const records = recordsOf(wordy(codec));
    await tidemark.client.admin.createTopic(topic);
    await kafka.produce(topic, withoutOffsets(records), { "compression.type": codec });

    expect(await readAll(tidemark.client, topic)).toEqual(expected(records));
    const stored = await storedBatches(topic);
    expect(new Set(stored.map((batch) => batch.codec))).toEqual(new Set([codec]));
    expect(stored.reduce((sum, { bytes }) => sum + bytes, 0)).toBeLessThan(
      records.map(({ value }) => value).join("").length,
    );
  });
});

describe("what Tidemark's client wrote with every codec", () => {
  const records = recordsOf(codecs.flatMap(wordy));

  beforeAll(async () => {
    await tidemark.client.admin.createTopic("codecs");
    for (const compression of codecs) {
      const part = records.filter(({ value }) => value?.startsWith(compression));
      await write(tidemark.client, "codecs", withoutOffsets(part), { compression });
    }
    expect([...new Set((await storedBatches("codecs")).map(({ codec }) => codec))]).toEqual(codecs);
  });

  test.for(all)("is read by $name", async (kafka) => {
    expect(await kafka.read("codecs")).toEqual(records);
  });
});

describe("a compacted topic", () => {
  // A batch of each codec loses its first, middle and last record, and the batches between them lose all. Of the two
  // tombstones at the end, the last one stays.
  const values = codecs.flatMap((codec) => [["hot"], ["hot", `${codec} 1`, "deleted", `${codec} 2`, "hot"]]);
  const batches = [...values, ["deleted"], ["hot"]];
  const records = recordsOf(
    batches.flat().map((key, at) => ({ key, value: at < values.flat().length ? `${at} `.repeat(100) : null })),
  );
  const survivors = records.filter(({ key, offset }) => key?.includes(" ") || offset === records.length - 1);

  beforeAll(async () => {
    const { client } = tidemark;
    const eager = { "min.cleanable.dirty.ratio": "0", "max.compaction.lag.ms": "100", "delete.retention.ms": "0" };
    await client.admin.createTopic("table", { settings: { "cleanup.policy": "compact", ...eager } });
    const unsent = withoutOffsets(records);
    for (const [at, { length }] of batches.entries()) {
      await write(client, "table", unsent.splice(0, length), { compression: codecs[at >> 1] });
    }
    await waitUntil("it is compacted", async () => (await readAll(client, "table")).length === survivors.length);
  });

  test.for(all)("is read to its end by $name", async (kafka) => {
    expect(await kafka.read("table")).toEqual(survivors);
  });
});

test.for(all)("$name is refused a transaction, and is told why", async (kafka) => {
  const topic = `transaction-${kafka.name}`;
  await tidemark.client.admin.createTopic(topic);
  const { cluster } = tidemark;
  // librdkafka may ask again before it has read the first answer, so there can be more than one line.
  const timesLogged = () => cluster.ids.flatMap((id) => cluster.logs(id).split(noTransactions).slice(1)).length;
  const before = timesLogged();
  // A client that is left to retry ends with a timeout instead.
  const refusal = await kafka
    .produce(topic, withoutOffsets(recordsOf([{ value: "v" }])), { "transactional.id": "t" })
    .catch(String);
  // franz-go shows only the error's code.
  expect(refusal).toMatch(kafka === go ? "TRANSACTIONAL_ID_" : noTransactions);
  await waitUntil("a broker logs the reason", () => timesLogged() > before);
  expect(refusal).not.toMatch(/timed? ?out/i);
  expect(await readAll(tidemark.client, topic)).toEqual([]);
});
