import { expect, test } from "vitest";
import type { BatchHeader } from "../../src/records/batch.js";
import { maxProducers, ProducerState } from "../../src/storage/producer-state.js";
import { headerOf, sequenced } from "./fixtures.js";

const template = headerOf(sequenced(0));

function batch(fields: Partial<BatchHeader>): BatchHeader {
  const header = { ...template, ...fields };
  return { ...header, endOffset: header.baseOffset + header.recordCount };
}

function stateAfter(...batches: Partial<BatchHeader>[]): (fields: Partial<BatchHeader>) => unknown {
  const state = new ProducerState();
  for (const [baseOffset, fields] of batches.entries()) state.apply(batch({ baseOffset, ...fields }));
  return (fields) => state.check(batch(fields), "orders/0");
}

test("a retry of any of the last five batches is found, and an older one is out of order", () => {
  const check = stateAfter(...[0, 1, 2, 3, 4, 5].map((baseSequence) => ({ baseSequence })));
  expect(check({ baseSequence: 1 })).toEqual({ startOffset: 1, endOffset: 2 });
  expect(check({ baseSequence: 6 })).toBeUndefined();
  expect(() => check({ baseSequence: 0 })).toThrow("OUT_OF_ORDER_SEQUENCE");
  expect(() => check({ baseSequence: 7 })).toThrow("expects 6");
  expect(() => check({ baseSequence: 5, recordCount: 2 })).toThrow("OUT_OF_ORDER_SEQUENCE");
});

test("a new producer or a new epoch starts at zero, and an old epoch is fenced", () => {
  const check = stateAfter({ producerEpoch: 1 });
  expect(check({ producerId: 8 })).toBeUndefined();
  expect(() => check({ producerId: 8, baseSequence: 1 })).toThrow("UNKNOWN_PRODUCER");
  expect(check({ producerEpoch: 2 })).toBeUndefined();
  expect(() => check({ producerEpoch: 2, baseSequence: 1 })).toThrow("OUT_OF_ORDER_SEQUENCE");
  expect(() => check({ producerEpoch: 0 })).toThrow("PRODUCER_FENCED");
});

test("sequences wrap", () => {
  const check = stateAfter({ baseSequence: 2 ** 31 - 2, recordCount: 3 });
  expect(check({ baseSequence: 1 })).toBeUndefined();
});

test("the producer that wrote least recently is dropped first, also after a snapshot", () => {
  const before = new ProducerState();
  for (let producerId = 0; producerId < maxProducers; producerId++) before.apply(batch({ producerId }));
  before.apply(batch({ producerId: 0, baseSequence: 1 }));
  const state = new ProducerState(before.rows());
  state.apply(batch({ producerId: maxProducers }));

  expect(state.size).toBe(maxProducers);
  expect(state.check(batch({ producerId: 0, baseSequence: 2 }), "orders/0")).toBeUndefined();
  expect(() => state.check(batch({ producerId: 1, baseSequence: 1 }), "orders/0")).toThrow("UNKNOWN_PRODUCER");
});
