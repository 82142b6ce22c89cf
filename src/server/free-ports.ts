import { randomInt } from "node:crypto";
import { createServer } from "node:net";
import { TidemarkError } from "../platform/errors.js";

export const loopback = "127.0.0.1";

// Below the ports that systems give to outgoing connections and to port 0, so that nothing takes one by chance while
// its broker restarts.
const lowestPort = 10_000;
const highestPort = 32_767;
const maxMisses = 200;

export async function isPortFree(port: number): Promise<boolean> {
  const server = createServer((socket) => socket.destroy());
  return new Promise((resolve) => {
    server.once("error", () => resolve(false));
    server.listen({ host: loopback, port }, () => server.close(() => resolve(true)));
  });
}

/** The first of `count` consecutive loopback ports that are free now. */
export async function findFreePorts(count: number): Promise<number> {
  for (let misses = 0; misses < maxMisses; misses++) {
    const first = randomInt(lowestPort, highestPort - count);
    let free = 0;
    while (free < count && (await isPortFree(first + free))) free++;
    if (free === count) return first;
  }
  throw new TidemarkError("ADDRESS_UNAVAILABLE", `found no ${count} free ports in a row on ${loopback}.`);
}
