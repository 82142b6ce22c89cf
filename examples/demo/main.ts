import { readFileSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { count } from "../../src/cli/format.js";
import { printLines } from "../../src/cli/terminal.js";
import { messageOf } from "../../src/platform/errors.js";
import { asConsumed, sampleLines, splitLines } from "./lines.js";
import { fingerprint, type Story, type StoryResult, stories, tell } from "./story.js";

const usage = `Usage: npm run demo [FILE]

Streams the lines of FILE, or sample lines, into three broker processes with acks=all, kills brokers on the way,
and checks that every line comes back once and in order. FILE may hold any bytes, up to 256 MiB.`;

/** The input and what comes back are both held in memory. */
const maxInputBytes = 256 * 1024 * 1024;

function readInput(file: string | undefined): Buffer {
  if (file === undefined) return sampleLines(10_000);
  // npm runs scripts in the project's root, wherever the user typed the command.
  const path = resolve(process.env.INIT_CWD ?? ".", file);
  if (statSync(path).size > maxInputBytes) throw new Error(`${file} is larger than the demo's limit of 256 MiB.`);
  const input = readFileSync(path);
  if (input.length === 0) throw new Error(`${file} is empty, so there is nothing to stream.`);
  return input;
}

function report(result: StoryResult): string[] {
  const { victims, acknowledgedBeforeKill, inFlightAtKill, pauseMs, newLeader, checks } = result;
  const killed = victims.length === 1 ? `broker ${victims[0]}` : "and restarted all brokers";
  return [
    `Killed ${killed} with ${count(acknowledgedBeforeKill, "line")} acknowledged and ${inFlightAtKill} in flight.`,
    `Acknowledgements paused for ${Math.round(pauseMs)} ms. Broker ${newLeader} leads now, and all three are in sync.`,
    ...checks.map(({ holds, claim, evidence }) => `${holds ? "ok    " : "FAILED"}  ${claim} (${evidence})`),
  ].map((line) => `  ${line}`);
}

async function demo(file: string | undefined): Promise<boolean> {
  const input = readInput(file);
  const expected = asConsumed(input);
  const added = expected === input ? "" : ", with a last newline added";
  printLines([`${file ?? "Sample"}: ${count(splitLines(input).length, "line")}, ${fingerprint([expected])}${added}`]);

  let allHold = true;
  for (const [story, title] of Object.entries(stories)) {
    printLines(["", title]);
    const result = await tell(story as Story, input);
    printLines(report(result));
    allHold &&= result.checks.every(({ holds }) => holds);
  }
  printLines(["", allHold ? "Every line came back once and in order, all three times." : "A check FAILED."]);
  return allHold;
}

const args = process.argv.slice(2);
if (args.includes("--help")) console.log(usage);
else if (args.length > 1 || args[0]?.startsWith("-")) {
  console.error(usage);
  process.exitCode = 2;
} else {
  const succeeded = await demo(args[0]).catch((error) => console.error(messageOf(error)));
  process.exitCode = succeeded ? 0 : 1;
}
