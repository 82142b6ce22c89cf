import { spawn } from "node:child_process";
import { cpSync, mkdirSync, readFileSync, realpathSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join, relative } from "node:path";
import { type Mutant, mutate } from "./mutant.js";
import type { SeedFailure } from "./verdict.js";

const copied = ["src", "test", "proto", "package.json", "tsconfig.json", "vitest.config.ts"];
/** A mutant can make the product loop for ever, which no simulated clock would notice. */
const limitsMs = { command: 10 * 60_000, seed: 10_000 };

export interface TestResult {
  /** From the copy's root. */
  readonly file: string;
  readonly name: string;
  /** Undefined if it passed. */
  readonly failure: string | undefined;
}

interface VitestReport {
  readonly testResults: readonly {
    readonly name: string;
    readonly message: string;
    readonly assertionResults: readonly { fullName: string; status: string; failureMessages: string[] }[];
  }[];
}

/** The project in another folder, where it can be changed and run. Its methods throw if a tool fails to do its job. */
export class SourceCopy {
  readonly path: string;
  readonly #signal: AbortSignal;

  /** `signal` ends whatever runs in the copy. */
  constructor({ from, to, signal }: { from: string; to: string; signal: AbortSignal }) {
    mkdirSync(to);
    this.path = realpathSync(to);
    this.#signal = signal;
    for (const name of copied) cpSync(join(from, name), join(to, name), { recursive: true });
    symlinkSync(realpathSync(join(from, "node_modules")), join(to, "node_modules"), "junction");
  }

  async withMutant<Result>(mutant: Mutant, action: () => Promise<Result>): Promise<Result> {
    const read = (file: string): string => readFileSync(join(this.path, file), "utf8");
    const changed = mutate(mutant, read);
    const originals = [...changed.keys()].map((file) => [file, read(file)] as const);
    try {
      for (const [file, text] of changed) writeFileSync(join(this.path, file), text);
      return await action();
    } finally {
      for (const [file, text] of originals) writeFileSync(join(this.path, file), text);
    }
  }

  async compile(): Promise<void> {
    const { code, stdout, stderr } = await this.#node(["node_modules/typescript/bin/tsc", "--noEmit"]);
    if (code !== 0) throw new Error(`It does not compile.\n${stdout}${stderr}`);
  }

  /** The seeds that fail, up to the first that the checker catches. */
  async runSeeds({ firstSeed, seeds }: { firstSeed: number; seeds: number }): Promise<SeedFailure[]> {
    const worker = ["--max-semi-space-size=64", "--import=tsx", "test/mutants/seed-worker.ts"];
    const limitMs = Math.min(2 ** 31 - 1, limitsMs.command + seeds * limitsMs.seed);
    const { code, stdout, stderr } = await this.#node([...worker, String(firstSeed), String(seeds)], limitMs);
    if (code !== 0) throw new Error(`The simulator crashed or hung.\n${stderr}`);
    return stdout.split("\n").flatMap((line) => (line === "" ? [] : [JSON.parse(line) as SeedFailure]));
  }

  /** The tests that ran, of those under `path`. */
  async runTests(path: string): Promise<TestResult[]> {
    const reportPath = join(this.path, "report.json");
    rmSync(reportPath, { force: true });
    const flags = ["--maxWorkers=1", "--no-cache", "--reporter=json", `--outputFile=${reportPath}`];
    await this.#node(["node_modules/vitest/vitest.mjs", "run", path, ...flags]);
    const { testResults } = JSON.parse(readFileSync(reportPath, "utf8")) as VitestReport;
    if (testResults.length === 0) throw new Error(`There are no tests in ${path}.`);
    return testResults
      .toSorted((a, b) => a.name.localeCompare(b.name))
      .flatMap(({ name, message, assertionResults }) => {
        const file = relative(this.path, name);
        if (assertionResults.length === 0) throw new Error(`${file} did not load: ${message}`);
        return assertionResults
          .filter(({ status }) => status === "passed" || status === "failed")
          .map(({ fullName, failureMessages }) => ({ file, name: fullName, failure: failureMessages[0] }));
      });
  }

  #node(args: string[], timeout = limitsMs.command): Promise<{ code: number | null; stdout: string; stderr: string }> {
    this.#signal.throwIfAborted();
    return new Promise((resolve, reject) => {
      const child = spawn(process.execPath, args, { cwd: this.path, timeout, signal: this.#signal });
      const output = { stdout: "", stderr: "" };
      for (const stream of ["stdout", "stderr"] as const) {
        child[stream].setEncoding("utf8").on("data", (text: string) => {
          output[stream] += text;
        });
      }
      child.on("error", reject).on("close", (code) => resolve({ code, ...output }));
    });
  }
}
