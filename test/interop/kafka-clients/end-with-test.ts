import { basename } from "node:path";
import { onTestFinished } from "vitest";
import type { RunningCommand } from "../../support/running-command.js";

/** Kills the command when the present test ends. If that failed, shows the command's own account. */
export function endWithTest(command: RunningCommand): RunningCommand {
  onTestFinished(async ({ task }) => {
    command.child.kill("SIGKILL");
    const { stderr } = await command.result;
    if (task.result?.state === "fail" && stderr !== "") {
      console.error(`${basename(command.child.spawnfile)} printed:\n${stderr.slice(-4000)}`);
    }
  });
  return command;
}
