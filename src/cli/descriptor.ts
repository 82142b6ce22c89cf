import { type BigIntStats, fstatSync } from "node:fs";

/**
 * What a file descriptor is. After a plain `fstat` of a pipe, Node 20's `realpath` reads the leftover result and stops
 * following symbolic links, so a linked node_modules (as pnpm makes) loads wrongly. The bigint form leaves none behind.
 */
export function statDescriptor(fd: number): BigIntStats {
  return fstatSync(fd, { bigint: true });
}
