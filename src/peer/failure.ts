import { TidemarkError, toErrorCode } from "../platform/errors.js";
import type { Failure__Output } from "../proto/generated/tidemark/peer/v1/Failure.js";
import { type Codec, peerCodecs } from "./method.js";

const failure = peerCodecs("link.proto")<Failure__Output>("Failure");

export const errorCodec: Codec<TidemarkError> = {
  encode({ code, reason, details }) {
    const present = Object.entries(details).filter(([, value]) => typeof value === "number");
    return failure.encode({ code, reason, details: Object.fromEntries(present) });
  },
  decode(bytes) {
    const { code, reason, details } = failure.decode(bytes);
    return new TidemarkError(toErrorCode(code), reason, details);
  },
};
