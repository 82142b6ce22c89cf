import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";

/** A path under .cache, which scripts/interop-tools.mjs fills. */
export function installed(path: string): string {
  const full = fileURLToPath(new URL(`../../.cache/${path}`, import.meta.url));
  if (!existsSync(full)) throw new Error(`${full} is missing. Run \`node scripts/interop-tools.mjs\`.`);
  return full;
}
