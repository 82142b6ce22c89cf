import { isUncertain, TidemarkError, toErrorCode } from "../platform/errors.js";
import type { Error__Output, Error as WireError } from "./generated/tidemark/v1/Error.js";
import type { ErrorCode } from "./generated/tidemark/v1/ErrorCode.js";

/** The trailer in which a failed call carries its serialized `tidemark.v1.Error`. */
export const errorTrailer = "tidemark-error-bin";

const codePrefix = "ERROR_CODE_";

/** A message may quote the request, and most gRPC libraries drop a call whose trailers pass 8 KiB. */
const maxMessageBytes = 1024;

export function errorToWire(error: TidemarkError, leaderAddress?: string): WireError {
  return {
    code: `${codePrefix}${error.code}` as ErrorCode,
    // The round trip also replaces half a surrogate pair, which gRPC's percent-encoding would throw on.
    message: Buffer.from(error.reason).toString("utf8", 0, maxMessageBytes),
    retriable: error.retriable,
    uncertain: isUncertain(error.code),
    details: { ...error.details, leaderAddress },
  };
}

export function errorFromWire({ code, message, details }: Error__Output): TidemarkError {
  const { leader, leaderEpoch, startOffset, endOffset } = details ?? {};
  const present = Object.entries({ leader, leaderEpoch, startOffset, endOffset }).filter(([, n]) => n !== undefined);
  // A code that this release lacks is decoded as its number.
  return new TidemarkError(toErrorCode(String(code).slice(codePrefix.length)), message, Object.fromEntries(present));
}
