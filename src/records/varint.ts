// Zigzag varints: the sign in the lowest bit, then seven bits a byte. The sign is kept apart from the magnitude here
// and in `RecordReader`, because doubling a number near 2^53 would round it.

export function varintBytes(value: number): number {
  let bytes = 1;
  for (let limit = 64; value >= limit || value < -limit; limit *= 128) bytes++;
  return bytes;
}

/** Writes any safe integer and returns the position after it. */
export function writeVarint(buffer: Buffer, value: number, position: number): number {
  const magnitude = value < 0 ? -value - 1 : value;
  let byte = ((magnitude & 0x3f) << 1) | (value < 0 ? 1 : 0);
  let next = position;
  for (let rest = Math.floor(magnitude / 64); rest > 0; rest = Math.floor(rest / 128)) {
    buffer[next++] = byte | 0x80;
    byte = rest & 0x7f;
  }
  buffer[next] = byte;
  return next + 1;
}
