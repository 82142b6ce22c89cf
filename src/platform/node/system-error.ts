/** An error shaped like those of Node's own calls, so that `systemCode` reads it. */
export function systemError(code: string, message: string): Error {
  return Object.assign(new Error(`${code}: ${message}`), { code });
}
