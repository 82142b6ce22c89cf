import type { KafkaErrorName } from "../error-codes.js";
import { type Failure, refusal } from "../failures.js";
import type { RequestContext } from "../handler.js";

const reason = "Tidemark does not support transactions. Remove transactional.id; idempotence alone works.";

/** The default is the one error at which every client gives up at once. librdkafka retries any other until it times out. */
export function refuseTransactions(
  context: RequestContext,
  name: KafkaErrorName = "TRANSACTIONAL_ID_AUTHORIZATION_FAILED",
): Failure {
  context.logRefusal(reason);
  return refusal(name, reason);
}
