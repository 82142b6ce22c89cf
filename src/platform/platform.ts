import type { Clock } from "./clock.js";
import type { Disk } from "./disk.js";
import type { Network } from "./network.js";
import type { Random } from "./random.js";

/** Everything that a broker knows of the world outside its own memory. */
export interface Platform {
  readonly clock: Clock;
  readonly random: Random;
  readonly disk: Disk;
  readonly network: Network;
}
