import { existsSync } from "node:fs";
import { join } from "node:path";
import { readIfPresent, root, run } from "./run.mjs";

export function manifestOf(folder) {
  return JSON.parse(readIfPresent(join(root, folder, "package.json")) ?? "{}");
}

/** Whether every direct dependency is there, in the version that the lock file names. */
export function isInstalled() {
  const { dependencies, devDependencies } = manifestOf(".");
  const { packages = {} } = JSON.parse(readIfPresent(join(root, "package-lock.json")) ?? "{}");
  return Object.keys({ ...dependencies, ...devDependencies }).every((name) => {
    const folder = `node_modules/${name}`;
    const { version } = manifestOf(folder);
    return version !== undefined && version === (packages[folder]?.version ?? version);
  });
}

export function install() {
  console.error("Installing dependencies...");
  // `npm ci` empties node_modules first, which would break whatever is running from it.
  const command = existsSync(join(root, "node_modules")) ? ["install", "--no-save"] : ["ci"];
  // An outer npm passes its own flags down in the environment; these undo the ones that would spoil an install.
  const flags = ["--include=dev", "--ignore-scripts", "--no-dry-run", "--no-audit", "--no-fund", "--loglevel=error"];
  run("npm", [...command, ...flags], { shell: process.platform === "win32" });
}
