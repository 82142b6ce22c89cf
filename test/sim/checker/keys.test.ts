import { expect, test } from "vitest";
import { readBatchHeader } from "../../../src/records/batch.js";
import { thinBatch } from "../../../src/records/thinning.js";
import { keyedBatch } from "../../storage/keyed-model.js";
import { History } from "./history.js";
import { Holdings, KeyLedger } from "./keys.js";
import { scanBatches } from "./segments.js";

const records = ["a=1", "b=1", "a=2", "b", "c=1"];
const whole = keyedBatch(0, records);

function holding(...offsets: number[]): Holdings {
  const bytes = thinBatch({ header: readBatchHeader(whole), bytes: whole }, ({ offset }) => offsets.includes(offset));
  return new Holdings(scanBatches(bytes).batches);
}

function ledger(): KeyLedger {
  const keys = new KeyLedger("orders/0");
  for (const batch of scanBatches(whole).batches) keys.noteCommitted(batch, "a test");
  return keys;
}

test("a replica may lack replaced values and tombstones, but not a key's last value or a whole range", () => {
  expect(ledger().missingFrom(holding(2, 4), 0)).toBeUndefined();
  expect(ledger().missingFrom(holding(0, 4), 0)).toMatch(/key "a" at 2 .* no committed record replaces/);
  expect(ledger().missingFrom(new Holdings([]), 0)).toMatch(/key "a" at 0/);
});

test("an answer may skip only what may be compacted", () => {
  expect(ledger().skippedBy(holding(2, 4), [0, 5], () => holding(2, 4))).toBeUndefined();
  expect(ledger().skippedBy(holding(4), [0, 5], () => holding(2, 4))).toMatch(/key "a" at 2/);
});

test("a tombstone that one replica drops while another has its value is caught", () => {
  const check = (other: Holdings) => (): void => ledger().checkDeletions(new Map([holding(2, 4), other].entries()), 0);
  expect(check(holding(2, 3, 4))).not.toThrow();
  expect(check(holding(1, 2, 3, 4))).toThrow(/^deleted-key-returned/);
});

test("the last read of a compacted log must end each key as its last acknowledged write did", () => {
  const readBack = (offsets: number[]) => (): void => {
    const history = new History();
    records.forEach((value, offset) => {
      const keyed = { value, key: value[0], isTombstone: !value.includes("=") };
      history.send({ log: "L", ...keyed, producer: "p", acks: "all", once: true, ordered: true }).acknowledged(offset);
    });
    const read = offsets.map((offset) => ({ offset, value: String(records[offset]) }));
    history.verify("L", { startOffset: 0, records: read, retention: false });
  };
  expect(readBack([2, 4])).not.toThrow();
  expect(readBack([0, 4])).toThrow(/^lost-record/);
  expect(readBack([1, 2, 4])).toThrow(/^deleted-key-returned/);
});
