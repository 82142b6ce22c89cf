import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { cliPath } from "../support/process-cluster.js";
import { RunningCommand } from "../support/running-command.js";
import { sharedCluster } from "./shared-cluster.js";

const { cluster, client, start, run } = sharedCluster(1);
const hourAgo = Date.now() - 3_600_000;
const json = async (...args: string[]) => JSON.parse((await run(...args, "--json")).stdout);
const offsetsOf = async (group: string) =>
  (await client().admin.describeGroup(group)).partitions.map((each) => each.committedOffset);

/** The records of each partition are stamped a minute apart, from an hour ago. */
async function topicOf(name: string, ...partitions: (readonly string[])[]): Promise<void> {
  await client().admin.createTopic(name, { partitions: partitions.length });
  const records = partitions.flatMap((values, partition) =>
    values.map((value, index) => ({ value, partition, timestamp: hourAgo + index * 60_000 })),
  );
  await client().producer().sendMany(name, records);
}

test("a cluster without groups says so", async () => {
  expect(await run("group", "list")).toMatchObject({
    code: 0,
    stdout: "",
    stderr: expect.stringContaining("no groups"),
  });
});

test("consume --group goes on where it stopped, also in the middle of a batch", async () => {
  await topicOf("letters", [..."abcde"]);
  const consume = (...flags: string[]) => run("consume", "letters", "--group", "readers", ...flags);

  expect(await consume("--max", "2")).toMatchObject({ code: 0, stdout: "a\nb\n", stderr: "" });
  expect(await consume()).toMatchObject({ code: 0, stdout: "c\nd\ne\n", stderr: "" });
  expect(await consume()).toMatchObject({ code: 0, stdout: "", stderr: "" });
  expect((await run("topic", "list")).stdout).not.toContain("__consumer_offsets");
  expect((await run("topic", "list", "--internal")).stdout).toContain("__consumer_offsets");
});

test("a follower blocks reset and delete, and commits and leaves on Ctrl-C", async () => {
  await topicOf("live", ["first", "second"]);
  const following = start("consume", "live", "--group", "live", "--follow");
  await following.printed("second");
  const refused = { code: 1, stdout: "", stderr: expect.stringMatching(/^GROUP_IN_USE: /) };
  expect(await run("group", "reset", "live", "--to", "earliest")).toMatchObject(refused);
  expect(await run("group", "delete", "live")).toMatchObject(refused);
  await client().producer().send("live", { value: "third" });
  await following.printed("third");
  following.child.kill("SIGINT");

  expect(await following.result).toMatchObject({ code: 0, stdout: "first\nsecond\nthird\n", stderr: "" });
  expect(await client().admin.describeGroup("live")).toMatchObject({
    members: [],
    partitions: [{ committedOffset: 3 }],
  });
});

/** A short batch, and then one that no pipe can hold. */
async function shortThenLong(name: string): Promise<void> {
  await topicOf(name, ["short"]);
  await client()
    .producer()
    .send(name, { value: "x".repeat(1_000_000) });
}

test.each(["closes the pipe", "stalls until Ctrl-C"])(
  "what a reader that %s did not get is not committed",
  async (how) => {
    const name = how.split(" ")[0];
    await shortThenLong(name);
    const { child, result } = start("consume", name, "--group", name, "--follow");
    child.stdout.once("data", () => child.stdout.pause());
    await once(child.stdout, "pause");
    if (name === "closes") child.stdout.destroy();
    else {
      await vi.waitUntil(async () => (await offsetsOf(name))[0] === 1, { timeout: 60_000 });
      child.kill("SIGINT");
    }
    child.once("exit", () => child.stdout.resume());

    expect(await result).toMatchObject({ code: 0, stderr: "" });
    expect(await client().admin.describeGroup(name)).toMatchObject({
      members: [],
      partitions: [{ committedOffset: 1 }],
    });
  },
);

test("a write to a file that is cut short is a failure, and is not committed", async () => {
  await shortThenLong("filed");
  const folder = mkdtempSync(join(tmpdir(), "tidemark-test-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const args = [process.execPath, cliPath, "consume", "filed", "--group", "filed", "--bootstrap", cluster().bootstrap];
  const limited = new RunningCommand("sh", ["-c", 'ulimit -f 100; exec "$@" > out', "sh", ...args], { cwd: folder });

  expect(await limited.finish()).toMatchObject({ code: 1, stderr: expect.stringMatching(/^Cannot write .*EFBIG/) });
  expect(readFileSync(join(folder, "out"), "utf8")).toMatch(/^short\nxxx/);
  expect(await offsetsOf("filed")).toEqual([1]);
});

test("reset moves offsets to a boundary, an offset or a time, and describe shows the lag", async () => {
  await topicOf("moved", [..."abcd"], [..."ef"]);
  const reset = (...flags: string[]) => run("group", "reset", "mover", ...flags);
  expect(await reset("--to", "latest")).toMatchObject({ code: 1, stderr: expect.stringMatching(/^GROUP_NOT_FOUND/) });

  expect((await reset("--to", "latest", "--topic", "moved")).stdout).toBe(
    "TOPIC  PARTITION  FROM  TO\nmoved  0          -     4\nmoved  1          -     2\n",
  );
  expect(await json("group", "reset", "mover", "--to", "earliest", "--dry-run")).toEqual({
    groupId: "mover",
    dryRun: true,
    offsets: [4, 2].map((from, partition) => ({ topic: "moved", partition, from, to: 0 })),
  });
  expect(await reset("--to", "3")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("moved/1 has no offset 3"),
  });
  expect(await offsetsOf("mover")).toEqual([4, 2]);
  await reset("--to", "3", "--topic", "moved", "--partition", "0");
  expect(await offsetsOf("mover")).toEqual([3, 2]);
  await reset("--to", new Date(hourAgo + 90_000).toISOString());

  const beforeMs = Date.now();
  const { partitions } = await json("group", "describe", "mover");
  expect(partitions).toMatchObject([
    { committedOffset: 2, endOffset: 4, lag: 2, memberId: null },
    { committedOffset: 2, endOffset: 2, lag: 0, lagSeconds: 0 },
  ]);
  const stampedMs = hourAgo + 120_000;
  expect(partitions[0].lagSeconds).toBeGreaterThanOrEqual((beforeMs - stampedMs) / 1000);
  expect(partitions[0].lagSeconds).toBeLessThanOrEqual((Date.now() - stampedMs) / 1000);
  expect((await run("group", "describe", "mover")).stdout).toMatch(/^moved +0 +2 +4 +2 +\d+\.\d +-$/m);
});

test("delete removes one topic's offsets, or the group", async () => {
  await topicOf("kept", ["a"]);
  await topicOf("dropped", ["b"]);
  await run("consume", "kept", "dropped", "--group", "both");

  expect(await run("group", "delete", "both", "--topic", "dropped")).toMatchObject({ code: 0 });
  expect((await client().admin.describeGroup("both")).partitions).toMatchObject([{ topic: "kept" }]);
  expect(await json("group", "delete", "both")).toEqual({ groupId: "both", topic: null, deleted: true });
  expect(await run("group", "delete", "both")).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^GROUP_NOT_FOUND/),
  });
});

test("the names of groups and members stay text", async () => {
  const name = "é\x1b]0;title\x07\nnext\u009b\u202e";
  await topicOf("named", ["a"]);
  const member = start("consume", "named", "--follow", "--group", name, "--client-id", name, "--instance-id", name);
  await member.printed("a");

  for (const args of [["list"], ["describe", name], ["delete", name], ["describe", `${name}?`], ["list", "--json"]]) {
    const { stdout, stderr } = await run("group", ...args);
    expect((stdout + stderr).replaceAll("\n", "")).not.toMatch(/[\p{Cc}\u202e]/u);
    expect(stdout + stderr).toContain("é\\u001b]0;title\\u0007\\nnext");
  }
  expect(await json("group", "describe", name)).toMatchObject({
    groupId: name,
    members: [
      { clientId: name, instanceId: name, clientHost: "127.0.0.1", assignment: [{ topic: "named", partition: 0 }] },
    ],
  });
});

test("delete-records cuts by offset or time, and a group that is left behind says what it skips", async () => {
  await topicOf("cut", [..."abcd"], [..."ef"]);
  await client().admin.resetGroup("behind", { topic: "cut", to: "earliest" });
  const cut = (...flags: string[]) => run("topic", "delete-records", "cut", "--before", ...flags);

  expect(await cut("1")).toMatchObject({ code: 1, stderr: expect.stringContaining("--partition") });
  expect(await cut("3", "--partition", "0", "--partition", "1")).toMatchObject({
    code: 1,
    stderr: "OFFSET_OUT_OF_RANGE: cut/1 ends at 2. Nothing was deleted.\n",
  });
  expect((await cut("latest", "--dry-run")).stdout).toMatch(/^0 +0 +4\n1 +0 +2$/m);
  expect((await cut("1", "--partition", "0")).stdout).toMatch(/^0 +0 +1$/m);
  expect((await cut(new Date(hourAgo + 150_000).toISOString())).stdout).toMatch(/^0 +1 +3\n1 +0 +2$/m);

  expect((await client().admin.describeGroup("behind")).partitions).toMatchObject([{ lag: 1 }, { lag: 0 }]);
  const stderr = expect.stringContaining("Going on at offset 3 of cut/0.");
  expect(await run("consume", "cut", "--group", "behind")).toMatchObject({ code: 0, stdout: "d\n", stderr });
});

test("a follower and a producer cope with a topic that grows", async () => {
  await topicOf("grown", ["old"]);
  const following = start("consume", "grown", "--follow");
  await following.printed("old");

  expect(await run("topic", "alter", "grown", "--partitions", "3")).toMatchObject({
    stderr: "grown now has 3 partitions.\n",
  });
  await client().producer().send("grown", { value: "new", partition: 2 });
  await following.printed("new");
  expect(await run("topic", "alter", "grown", "--partitions", "2")).toMatchObject({ code: 1 });
});

test("a tombstone goes to its key's partition, and can be told from an empty value", async () => {
  await client().admin.createTopic("prices", { partitions: 5, settings: { "cleanup.policy": "compact" } });
  await client().producer().send("prices", { key: "tea", value: "" });

  expect(await start("produce", "prices", "--tombstones").finish("tea\n")).toMatchObject({
    stderr: "Wrote 1 tombstone to prices.\n",
  });
  expect(await start("produce", "prices", "--tombstones").finish("tea \n")).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^INVALID_INPUT: Line 1 begins or ends with a space/),
  });
  await start("produce", "prices", "--tombstones", "--key-field", "id").finish('{"id":"tea"}\n');

  expect((await run("consume", "prices", "--keys", "--null", "GONE")).stdout).toBe("tea\t\ntea\tGONE\ntea\tGONE\n");
  expect(await start("produce", "prices").finish("keyless\n")).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/key/),
  });
});
