import { execFileSync } from "node:child_process";
import { closeSync, mkdirSync, openSync, unlinkSync, writeSync } from "node:fs";
import { join } from "node:path";
import { systemCode } from "../../src/platform/errors.js";

const sizeMiB = 48;

/** A tmpfs that holds one broker's data folder, and can be filled until the kernel answers ENOSPC. */
export class SmallDisk {
  readonly nodeId: number;
  readonly #path: string;
  #ballast: number | undefined;

  constructor(nodeId: number, path: string) {
    this.nodeId = nodeId;
    this.#path = path;
    mkdirSync(path);
    execFileSync("mount", ["-t", "tmpfs", "-o", `size=${sizeMiB}m`, "tmpfs", path]);
  }

  /** Takes all the space that is left, in a file that has no name for the broker to come across. */
  fill(): void {
    if (this.#ballast === undefined) {
      const path = join(this.#path, "ballast");
      this.#ballast = openSync(path, "w");
      unlinkSync(path);
    }
    const zeros = Buffer.alloc(256 * 1024);
    try {
      for (;;) writeSync(this.#ballast, zeros);
    } catch (error) {
      if (systemCode(error) !== "ENOSPC") throw error;
    }
  }

  free(): void {
    if (this.#ballast !== undefined) closeSync(this.#ballast);
    this.#ballast = undefined;
  }

  unmount(): void {
    this.free();
    execFileSync("umount", ["--lazy", this.#path]);
  }
}
