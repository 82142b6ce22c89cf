import { randomBytes } from "node:crypto";
import type { Random } from "../random.js";

export const nodeRandom: Random = {
  fraction: () => Math.random(),
  bytes: (length) => randomBytes(length),
};
