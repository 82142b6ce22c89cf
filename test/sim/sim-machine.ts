import type { Platform } from "../../src/platform/platform.js";
import { Scheduler, SimProcess } from "./scheduler.js";
import { SimDisk } from "./sim-disk.js";
import type { Loss } from "./sim-file.js";
import { SimNetwork } from "./sim-network.js";
import { SimRandom } from "./sim-random.js";

/**
 * Time, chance and a network, all from one seed:
 *
 *     const world = new SimWorld(7);
 *     const machine = world.machine("b1");
 *     const store = await world.scheduler.run(Store.open(machine.boot()));
 *     machine.losePower();
 */
export class SimWorld {
  readonly scheduler = new Scheduler();
  readonly random: SimRandom;
  readonly network: SimNetwork;

  constructor(seed: number | string) {
    this.random = new SimRandom(seed);
    this.network = new SimNetwork(this.scheduler, this.random.fork("network"));
  }

  machine(host: string): SimMachine {
    return new SimMachine(this, host);
  }
}

export interface SimPlatform extends Platform {
  readonly clock: SimProcess;
  readonly random: SimRandom;
}

/** A host with a disk and a wall clock, which runs one process at a time. */
export class SimMachine {
  readonly host: string;
  readonly disk: SimDisk;
  readonly #world: SimWorld;
  #process: SimProcess | undefined;
  #boots = 0;
  #wallOffsetMs = 0;

  constructor(world: SimWorld, host: string) {
    this.#world = world;
    this.host = host;
    this.disk = new SimDisk(world.scheduler, world.random.fork(`${host}/disk`));
  }

  /** Undefined while none is alive. */
  get process(): SimProcess | undefined {
    return this.#process?.alive ? this.#process : undefined;
  }

  /** Starts a new process, killing the last if it still lives. */
  boot(): SimPlatform {
    this.crash();
    const { scheduler, network } = this.#world;
    const random = this.#world.random.fork(`${this.host}/process/${++this.#boots}`);
    const clock = new SimProcess(scheduler, { originMs: random.below(1_000_000), wallOffsetMs: this.#wallOffsetMs });
    this.#process = clock;
    network.powerOn(this.host);
    return { clock, random, disk: this.disk.attach(clock), network: network.attach(clock, this.host) };
  }

  /** As `kill -9`: the page cache survives, and peers are refused. */
  crash(): void {
    this.#process?.crash();
  }

  /** Unflushed writes are lost or torn, and peers hear nothing until the next `boot`. */
  losePower(loss?: Loss): void {
    this.#world.network.powerOff(this.host);
    this.crash();
    this.disk.losePower(loss);
  }

  stepWallClock(deltaMs: number): void {
    this.#wallOffsetMs += deltaMs;
    this.#process?.stepWallClock(deltaMs);
  }
}
