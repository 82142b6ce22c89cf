/** Input that `produce` cannot use. It is found on this side, so its code is not one of those on the wire. */
export class InputError extends Error {
  override readonly name = "InputError";

  constructor(reason: string) {
    super(`INVALID_INPUT: ${reason}`);
  }
}

export function badLine(line: number, problem: string): InputError {
  return new InputError(`Line ${line} ${problem}`);
}

export function lineTooLong(line: number, maxBytes: number): InputError {
  return badLine(
    line,
    `does not fit in the topic's max.message.bytes of ${maxBytes}. ` +
      "Shorten it, or raise the limit with `tidemark topic alter TOPIC --set max.message.bytes=SIZE`.",
  );
}
