import { once } from "node:events";
import { beforeAll, expect, test } from "vitest";
import { sharedCluster } from "./shared-cluster.js";

const { client, start, run } = sharedCluster(1);
const noon = Date.UTC(2026, 2, 1, 12);

beforeAll(async () => {
  await client().admin.createTopic("letters", { partitions: 2, settings: { "retention.ms": -1 } });
  const records = [..."abcd"].map((value, index) => ({ value, partition: 1, timestamp: noon + index * 60_000 }));
  await client()
    .producer()
    .sendMany("letters", [...records, { value: "z", partition: 0 }]);
});

test.each([
  [["--from", "1", "--max", "2"], "b\nc\n"],
  [["--from", "2026-03-01T13:01:30+01:00"], "c\nd\n"],
  [["--from", "latest"], ""],
])("%j picks its records", async (flags, stdout) => {
  expect(await run("consume", "letters", "--partition", "1", ...flags)).toMatchObject({ code: 0, stdout, stderr: "" });
});

test("an offset past the end is a failure", async () => {
  const stderr = expect.stringMatching(/^OFFSET_OUT_OF_RANGE: /);
  expect(await run("consume", "letters", "--from", "99")).toMatchObject({ code: 1, stdout: "", stderr });
});

test("--json keeps null, empty, text and binary apart", async () => {
  await client().admin.createTopic("mixed");
  await client()
    .producer()
    .sendMany("mixed", [
      { key: "", value: null, timestamp: noon },
      { key: Buffer.from([0xff]), value: "two\nlines", timestamp: noon, headers: { trace: Buffer.from([0x80]) } },
    ]);

  const lines = (await run("consume", "mixed", "--json")).stdout.trimEnd().split("\n");

  const place = { topic: "mixed", partition: 0, timestamp: noon };
  expect(lines.map((line) => JSON.parse(line))).toEqual([
    { ...place, offset: 0, key: "", value: null, headers: [] },
    { ...place, offset: 1, keyBase64: "/w==", value: "two\nlines", headers: [{ key: "trace", valueBase64: "gA==" }] },
  ]);
});

test("--follow prints records as they are written, until Ctrl-C", async () => {
  await client().admin.createTopic("followed");
  const producer = client().producer();
  const following = start("consume", "followed", "--follow");

  for (const value of ["first", "second"]) {
    await producer.send("followed", { value });
    await following.printed(value);
  }
  following.child.kill("SIGINT");

  expect(await following.result).toMatchObject({ code: 0, stdout: "first\nsecond\n", stderr: "" });
});

test("a reader that leaves early, as head does, ends it quietly", async () => {
  await client().admin.createTopic("long");
  await client()
    .producer()
    .sendMany("long", Array(4000).fill({ value: "x".repeat(1000) }));
  const consuming = start("consume", "long", "--follow");

  await once(consuming.child.stdout, "data");
  consuming.child.stdout.destroy();

  expect(await consuming.result).toMatchObject({ code: 0, stderr: "" });
});
