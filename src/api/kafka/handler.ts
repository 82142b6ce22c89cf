import type { BrokerApi } from "../../platform/broker-api.js";
import type { GroupApi } from "../../platform/group-api.js";
import type { Logger } from "../../platform/logger.js";
import type { AnyApi, RequestOf, ResponseOf } from "./codec/api.js";

export interface RequestContext {
  readonly broker: BrokerApi;
  readonly groups: GroupApi;
  readonly logger: Logger;
  readonly autoCreateTopics: boolean;
  readonly version: number;
  /** Empty if the client gave none. */
  readonly clientId: string;
  readonly clientHost: string;
  /** Aborted when the connection ends or the broker stops. It is shared, so a listener must be removed after use. */
  readonly signal: AbortSignal;
}

/**
 * Serves every advertised version of one API. Failures belong in the response, as error codes: a rejection closes the
 * connection, which is all that the protocol has for a request without an answer.
 */
export interface Handler<A extends AnyApi = AnyApi> {
  readonly api: A;
  serve(request: RequestOf<A>, context: RequestContext): Promise<ResponseOf<A>>;
}

export function handler<A extends AnyApi>(api: A, serve: Handler<A>["serve"]): Handler<A> {
  return { api, serve };
}
