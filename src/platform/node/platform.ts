import type { Platform } from "../platform.js";
import { nodeClock } from "./clock.js";
import { nodeDisk } from "./disk.js";
import { nodeNetwork } from "./network.js";
import { nodeRandom } from "./random.js";

export function nodePlatform(): Platform {
  return { clock: nodeClock, random: nodeRandom, disk: nodeDisk, network: nodeNetwork };
}
