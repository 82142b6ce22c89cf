import { crc32c } from "../records/checksum.js";

const checksumBytes = 4;
const prefixBytes = checksumBytes + 4;

/** CRC-32C, length, body; both numbers big-endian. The checksum covers the length, so zeros are not a frame. */
export function frame(body: Buffer): Buffer {
  const framed = Buffer.allocUnsafe(prefixBytes + body.length);
  framed.writeUInt32BE(body.length, checksumBytes);
  body.copy(framed, prefixBytes);
  framed.writeUInt32BE(crc32c(framed.subarray(checksumBytes)), 0);
  return framed;
}

/** The bodies of the frames in `bytes`, up to the first that is incomplete or damaged. */
export function readFrames(bytes: Buffer): Buffer[] {
  const bodies: Buffer[] = [];
  for (let start = 0; start + prefixBytes <= bytes.length; ) {
    const end = start + prefixBytes + bytes.readUInt32BE(start + checksumBytes);
    if (end > bytes.length || crc32c(bytes.subarray(start + checksumBytes, end)) !== bytes.readUInt32BE(start)) break;
    bodies.push(bytes.subarray(start + prefixBytes, end));
    start = end;
  }
  return bodies;
}
