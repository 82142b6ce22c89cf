import { createRequire } from "node:module";
import { Command } from "commander";
import { registerDev } from "./dev.js";
import { registerServe } from "./serve.js";
import { escapeLines } from "./terminal.js";

export function createProgram(): Command {
  const { version } = createRequire(import.meta.url)("../../package.json") as { version: string };
  // Commands inherit these settings only if they are added afterwards, with `program.command(...)`.
  const program = new Command("tidemark")
    .description("A replicated, partitioned log.")
    .version(version)
    .exitOverride()
    .configureOutput({ outputError: (text, write) => write(escapeLines(text)) })
    .showHelpAfterError("Add --help for usage and examples.");

  registerServe(program);
  registerDev(program);
  return program;
}
