import { isUncertain, TidemarkError } from "../platform/errors.js";
import type { Delivery } from "./records.js";

export type Outcome = Delivery | ProduceError;

/** Why a record was not acknowledged. */
export class ProduceError extends TidemarkError {
  override readonly name: string = "ProduceError";
  /** False: the record is not in the log and never will be. True: sending it again may write it twice. */
  readonly mayHaveLanded: boolean;
  /** From `sendMany`: what became of each record. `mayHaveLanded` is then true if it is for any that failed. */
  readonly outcomes: readonly Outcome[] | undefined;

  constructor(cause: TidemarkError, mayHaveLanded: boolean, outcomes?: readonly Outcome[]) {
    const original = cause instanceof ProduceError && cause.cause instanceof TidemarkError ? cause.cause : cause;
    // The last refusal's code would claim that nothing was written, when an earlier attempt may have succeeded.
    const [code, reason] =
      mayHaveLanded && !isUncertain(original.code)
        ? (["OUTCOME_UNKNOWN", original.message] as const)
        : [original.code, original.reason];
    super(code, `${reason} ${verdict(mayHaveLanded, outcomes)}`, original.details, { cause: original });
    this.mayHaveLanded = mayHaveLanded;
    this.outcomes = outcomes;
  }
}

function verdict(mayHaveLanded: boolean, outcomes: readonly Outcome[] | undefined): string {
  if (outcomes === undefined)
    return mayHaveLanded ? "The record may have been written." : "The record was not written.";
  const failed = outcomes.filter((outcome) => outcome instanceof ProduceError).length;
  const fate = mayHaveLanded ? "some may have been written all the same" : "none of those was written";
  return `${failed} of ${outcomes.length} records failed; ${fate}.`;
}
