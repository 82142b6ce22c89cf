// Control characters can move the cursor or retitle a window; the others here reorder or break what is shown.
const unsafe = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** Someone else's text, made safe to show on one line of a terminal. Tabs stay. */
export function escapeText(text: string): string {
  return text.replace(unsafe, (character) => {
    if (character === "\t") return character;
    if (character === "\n") return "\\n";
    if (character === "\r") return "\\r";
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}

export function escapeLines(text: string): string {
  return text.split("\n").map(escapeText).join("\n");
}

/** Resolves once stdout has taken the data, which holds a fast writer back. False: nobody reads it any more. */
export function writeOut(data: string | Uint8Array): Promise<boolean> {
  return new Promise((resolve) => process.stdout.write(data, (error) => resolve(!error)));
}

/** Prints data for people. Names and reasons come from the cluster, so they are escaped. */
export function printLines(lines: readonly string[]): void {
  process.stdout.write(lines.map((line) => `${escapeText(line)}\n`).join(""));
}

export function printJson(value: unknown): void {
  // JSON drops what is undefined, and a script should find the same fields every time.
  printLines(JSON.stringify(value, (_, field: unknown) => field ?? null, 2).split("\n"));
}

/** Says something that is not data, and so stays out of a pipe. */
export function note(...lines: string[]): void {
  process.stderr.write(lines.map((line) => `${escapeText(line)}\n`).join(""));
}

export function canAsk(): boolean {
  return process.stdin.isTTY === true && process.stderr.isTTY === true;
}

/** Anything but yes is no, and so are Ctrl-C and Ctrl-D. */
export async function confirm(question: string): Promise<boolean> {
  const { createInterface } = await import("node:readline");
  const prompt = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await new Promise<string | undefined>((resolve) => {
    prompt.once("close", () => resolve(undefined));
    prompt.question(`${escapeText(question)} [y/N] `, resolve);
  });
  prompt.close();
  if (answer === undefined) note("");
  return /^y(es)?$/i.test(answer?.trim() ?? "");
}

/** Shows `status()` on one line of a terminal until `work` settles. Quick work, and a log file, get nothing. */
export async function withProgress<T>(status: () => string, work: Promise<T>): Promise<T> {
  if (!process.stderr.isTTY) return work;
  const clearLine = "\r\x1b[K";
  const timer = setInterval(() => {
    // A line that wraps cannot be overwritten.
    process.stderr.write(clearLine + escapeText(status()).slice(0, (process.stderr.columns || 80) - 1));
  }, 250);
  try {
    return await work;
  } finally {
    clearInterval(timer);
    process.stderr.write(clearLine);
  }
}

/** Aborts on Ctrl-C or SIGTERM. The handlers stay, because npm and npx deliver one Ctrl-C twice. */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => controller.abort());
  return controller.signal;
}
