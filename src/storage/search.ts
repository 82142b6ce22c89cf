/** The greatest index in [from, to) that passes `test`, or `from - 1`. Those that pass must come before the others. */
export function lastPassing(from: number, to: number, test: (index: number) => boolean): number {
  let low = from;
  let high = to;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (test(middle)) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}
