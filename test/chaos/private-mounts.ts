import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmdirSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

// A mount in a namespace of the run's own is seen by nobody else and goes with the run's last process.

const unshareFlags = ["--map-root-user", "--mount", "--propagation", "private"];

export const stopSignals = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

export function hasPrivateMounts(): boolean {
  return process.env.CHAOS_PRIVATE_MOUNTS === "1" && process.send !== undefined;
}

/** Undefined if this machine lets us mount a tmpfs in a private namespace. */
export function whyNoPrivateMounts(): string | undefined {
  const folder = mkdtempSync(join(tmpdir(), "tidemark-chaos-mount-"));
  const mount = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", folder];
  const { status, error, stderr } = spawnSync("unshare", [...unshareFlags, ...mount], { encoding: "utf8" });
  rmdirSync(folder);
  return status === 0 ? undefined : (error?.message ?? stderr.trim());
}

/** Runs this same command in such a namespace, and resolves to its exit code. The IPC channel tells it if we die. */
export async function rerunWithPrivateMounts(): Promise<number> {
  const child = spawn("unshare", [...unshareFlags, process.execPath, ...process.execArgv, ...process.argv.slice(1)], {
    stdio: ["ignore", "inherit", "inherit", "ipc"],
    env: { ...process.env, CHAOS_PRIVATE_MOUNTS: "1" },
  });
  for (const signal of stopSignals) process.on(signal, () => child.kill(signal));
  const [code] = await once(child, "exit");
  return code ?? 1;
}
