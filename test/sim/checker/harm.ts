import type { SimDisk } from "../sim-disk.js";

const contextBytes = 24;

/** A flipped bit, known by the bytes around it. */
export class Flip {
  readonly #disk: SimDisk;
  readonly #path: string;
  readonly #from: number;
  readonly #bytes: Buffer;

  constructor(disk: SimDisk, path: string, position: number) {
    this.#disk = disk;
    this.#path = path;
    this.#from = Math.max(0, position - contextBytes);
    this.#bytes = Buffer.from(
      disk
        .files(path)
        .get(path)
        ?.cached.subarray(this.#from, position + 1) ?? [],
    );
  }

  /** Whether a read, now or after a power loss, could still meet it. */
  get latent(): boolean {
    return (["cached", "durable"] as const).some((view) => {
      const bytes = this.#disk.files(this.#path, view).get(this.#path)?.[view];
      return bytes?.subarray(this.#from, this.#from + this.#bytes.length).equals(this.#bytes) === true;
    });
  }
}

/** Damage to one replica of a partition or of the metadata, from its cause until it is fully made good. */
export class Harm {
  readonly #flips: Flip[] = [];
  /** The latest process that may know nothing of the damage. */
  #boot = 0;
  #silent = false;

  /**
   * `silent`: the broker has to read the damaged bytes to find out. Otherwise it knows once it starts again, because
   * its disk is new or its stop was unclean.
   */
  add({ boot, silent, flip }: { boot: number; silent: boolean; flip?: Flip | undefined }): void {
    this.#boot = Math.max(this.#boot, boot);
    this.#silent ||= silent;
    if (flip !== undefined) this.#flips.push(flip);
  }

  get hasLatentFlip(): boolean {
    return this.#flips.some((flip) => flip.latent);
  }

  /** Whether the process of this boot has to know that its replica may be incomplete. */
  isEvidentTo(boot: number): boolean {
    return !this.#silent && boot > this.#boot;
  }

  /** Whether all that will go wrong with the replica has done so by this boot. */
  hasRunItsCourse(boot: number): boolean {
    return boot > this.#boot && !this.hasLatentFlip;
  }
}
