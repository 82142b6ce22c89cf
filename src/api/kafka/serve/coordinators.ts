import { kafkaErrors } from "../error-codes.js";
import { type Failure, failure, refusal } from "../failures.js";
import { handler, type RequestContext } from "../handler.js";
import { type LiveBroker, liveBrokers } from "../live-brokers.js";
import { findCoordinator } from "../messages/groups.js";
import { coordinatorLookupErrors } from "./error-maps.js";
import { refuseTransactions } from "./transactions.js";

const keyTypes = { group: 0, transaction: 1 };
const firstBatchedVersion = 4;

export const coordinatorHandler = handler(findCoordinator, async ({ key, keyType, keys }, context) => {
  const batched = context.version >= firstBatchedVersion;
  let forAll: Failure | undefined;
  if (keyType === keyTypes.transaction) {
    // The clients that batch, Java's among them, give up at this error too, and then show our reason instead of their own.
    forAll = batched ? refuseTransactions(context, "TRANSACTIONAL_ID_NOT_FOUND") : refuseTransactions(context);
  } else if (keyType !== keyTypes.group) {
    forAll = refusal("INVALID_REQUEST", `There are no coordinators of type ${keyType}, only of consumer groups.`);
  }
  if (!batched) return forAll ?? locate(key, context);

  const coordinators = [];
  for (const each of keys) {
    const found = forAll ?? (await locate(each, context));
    // Each further key could wait just as long for the offsets topic.
    if ("errorCode" in found && found.errorCode === kafkaErrors.COORDINATOR_NOT_AVAILABLE) forAll = found;
    coordinators.push({ key: each, ...found });
  }
  return { coordinators };
});

async function locate(groupId: string, { broker, groups, logger }: RequestContext): Promise<LiveBroker | Failure> {
  try {
    const { nodeId } = await groups.findCoordinator({ groupId });
    const found = liveBrokers(await broker.metadata({ topics: [] })).get(nodeId);
    return found ?? refusal("COORDINATOR_NOT_AVAILABLE", `The coordinator, broker ${nodeId}, is down.`);
  } catch (error) {
    return failure(error, coordinatorLookupErrors, logger);
  }
}
