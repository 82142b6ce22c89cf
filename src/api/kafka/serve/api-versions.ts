import { type AnyApi, encodeResponse } from "../codec/api.js";
import { kafkaErrors } from "../error-codes.js";
import { type Handler, handler } from "../handler.js";
import { apiVersions } from "../messages/cluster.js";

export function apiVersionsHandler(all: () => readonly Handler[]): Handler {
  return handler(apiVersions, async () => ({ apiKeys: all().map(({ api }) => rangeOf(api)) }));
}

/** The answer to an ApiVersions request from the future. It has the form of version 0, and says which to try. */
export function versionRefusal(correlationId: number): Buffer[] {
  const body = { errorCode: kafkaErrors.UNSUPPORTED_VERSION, apiKeys: [rangeOf(apiVersions)] };
  return encodeResponse(apiVersions, { version: 0, correlationId }, body);
}

function rangeOf({ key, versions }: AnyApi): { apiKey: number; minVersion: number; maxVersion: number } {
  return { apiKey: key, minVersion: versions[0], maxVersion: versions[1] };
}
