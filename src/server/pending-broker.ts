import type { BrokerApi } from "../platform/broker-api.js";
import { TidemarkError } from "../platform/errors.js";

/** Lets a listener bind before its broker exists: until `current` returns one, every call is UNAVAILABLE. */
export function pendingBroker(current: () => BrokerApi | undefined): BrokerApi {
  // Not async: the order of `produce` calls is the order of their appends, and this is on every write's path.
  const call = <T>(use: (broker: BrokerApi) => Promise<T>): Promise<T> => {
    const broker = current();
    return broker === undefined
      ? Promise.reject(new TidemarkError("UNAVAILABLE", "the broker is starting."))
      : use(broker);
  };
  return {
    produce: (request) => call((broker) => broker.produce(request)),
    fetch: (request, signal) => call((broker) => broker.fetch(request, signal)),
    findOffset: (request) => call((broker) => broker.findOffset(request)),
    newProducerId: () => call((broker) => broker.newProducerId()),
    metadata: (request) => call((broker) => broker.metadata(request)),
    createTopic: (request) => call((broker) => broker.createTopic(request)),
    alterTopic: (request) => call((broker) => broker.alterTopic(request)),
    deleteTopic: (request) => call((broker) => broker.deleteTopic(request)),
    electLeader: (request) => call((broker) => broker.electLeader(request)),
    verifyPartition: (request) => call((broker) => broker.verifyPartition(request)),
  };
}
