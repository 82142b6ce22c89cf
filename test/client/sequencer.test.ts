import { expect, test } from "vitest";
import { ProducerIds, Sequencer } from "../../src/client/sequencer.js";
import type { BrokerApi } from "../../src/platform/broker-api.js";

async function prepared() {
  let nextId = 7;
  const broker = { newProducerId: async () => nextId++ } as BrokerApi;
  const ids = new ProducerIds();
  const sequencer = new Sequencer(ids);
  await ids.request(broker);
  sequencer.prepare();
  return { sequencer, renew: () => ids.request(broker) };
}

test("sequences wrap after 2^31 - 1", async () => {
  const { sequencer } = await prepared();
  sequencer.take(2 ** 31 - 1);

  expect(sequencer.take(3).baseSequence).toBe(2 ** 31 - 1);
  expect(sequencer.take(1).baseSequence).toBe(2);
});

test("a partition that has used up the epochs of an id takes a new id", async () => {
  const { sequencer, renew } = await prepared();
  for (let epoch = 0; epoch < 32767; epoch++) sequencer.restart();
  expect(sequencer.take(1)).toEqual({ producerId: 7, producerEpoch: 32767, baseSequence: 0 });

  sequencer.restart();
  expect(sequencer.prepare()).toBe(false);
  await renew();

  expect(sequencer.prepare()).toBe(true);
  expect(sequencer.take(1)).toEqual({ producerId: 8, producerEpoch: 0, baseSequence: 0 });
});
