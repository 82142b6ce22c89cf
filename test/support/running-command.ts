import { type ChildProcessWithoutNullStreams, type SpawnOptionsWithoutStdio, spawn } from "node:child_process";
import { EventEmitter, once } from "node:events";
import { cliPath } from "./process-cluster.js";

export interface CommandResult {
  readonly code: number | null;
  readonly bytes: Buffer;
  readonly stdout: string;
  readonly stderr: string;
}

/** A child process whose output is kept. */
export class RunningCommand {
  readonly child: ChildProcessWithoutNullStreams;
  readonly result: Promise<CommandResult>;
  readonly #stdout: Buffer[] = [];
  readonly #stderr: Buffer[] = [];
  readonly #changes = new EventEmitter();
  #ended = false;

  constructor(program: string, args: readonly string[], options: SpawnOptionsWithoutStdio = {}) {
    this.child = spawn(program, args, options);
    this.child.stdout.on("data", (chunk) => this.#changes.emit("change", this.#stdout.push(chunk)));
    this.child.stderr.on("data", (chunk) => this.#changes.emit("change", this.#stderr.push(chunk)));
    // A command may end without reading all of its input.
    this.child.stdin.on("error", () => {});
    this.result = once(this.child, "close").then(([code]) => {
      this.#ended = true;
      this.#changes.emit("change");
      const bytes = Buffer.concat(this.#stdout);
      return { code, bytes, stdout: bytes.toString(), stderr: Buffer.concat(this.#stderr).toString() };
    });
  }

  /** Waits until stdout or stderr shows `text`. */
  async printed(text: string): Promise<void> {
    for (;;) {
      const output = Buffer.concat([...this.#stdout, ...this.#stderr]).toString();
      if (output.includes(text)) return;
      if (this.#ended) throw new Error(`The command ended without printing ${JSON.stringify(text)}:\n${output}`);
      await once(this.#changes, "change");
    }
  }

  finish(input?: string | Buffer): Promise<CommandResult> {
    this.child.stdin.end(input);
    return this.result;
  }
}

/** Starts the built `tidemark` command against the brokers at `bootstrap`. */
export function startCli(bootstrap: string | readonly string[], ...args: string[]): RunningCommand {
  const env = { ...process.env, TIDEMARK_BOOTSTRAP: String(bootstrap) };
  return new RunningCommand(process.execPath, [cliPath, ...args], { env });
}
