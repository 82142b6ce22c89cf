import { expect, test } from "vitest";
import { problemsAmong } from "../../src/cli/cluster-verify.js";
import { table } from "../../src/cli/format.js";
import { renderRecords } from "../../src/cli/record-output.js";

function render(value: Buffer | null, style: { json?: boolean; terminal?: boolean }): Buffer {
  const record = { topic: "t", partition: 0, offset: 0, timestamp: 0, key: null, value, headers: [], leaderEpoch: 0 };
  return Buffer.from(renderRecords([record], { json: false, terminal: false, ...style }));
}

const hostile = "é\x1b]0;title\x07\r\n\u009b2J\u202e\tend";

test("a terminal is shown control characters, and a pipe gets them", () => {
  expect(render(Buffer.from(hostile), { terminal: true }).toString()).toBe(
    "é\\u001b]0;title\\u0007\\r\\n\\u009b2J\\u202e\tend\n",
  );
  expect(render(Buffer.from(hostile), {}).toString()).toBe(`${hostile}\n`);
});

test("JSON on a terminal is plain and still means the same", () => {
  const line = render(Buffer.from(hostile), { terminal: true, json: true }).toString().trimEnd();
  expect(line).not.toMatch(/[\p{Cc}\u202e]/u);
  expect(JSON.parse(line).value).toBe(hostile);
});

test("bytes that are not text are shown as hex on a terminal", () => {
  expect(render(Buffer.from([0x61, 0x9b, 0xff]), { terminal: true }).toString()).toBe("a\\x9b\\xff\n");
});

test("a table aligns its columns and leaves no cell empty", () => {
  const rows = [
    ["a\nb", [1, 2], 0],
    [null, [], undefined],
  ];
  expect(table(["X", "ISR", "LAST"], rows)).toEqual(["X     ISR  LAST", "a\\nb  1,2  0", "-     -    -"]);
});

test("verify names the brokers that differ and those that cannot be read", () => {
  const replicas = ["aa", "bb", "aa", undefined].map((checksum, index) => ({
    nodeId: index + 1,
    highWaterMark: 5,
    checksum,
    problem: checksum === undefined ? "it is down" : undefined,
  }));
  expect(problemsAmong(replicas)).toEqual([
    "the replica on broker 4 cannot be read: it is down",
    "the replicas differ: checksum aa on broker 1 and 3, bb on broker 2",
  ]);
});
