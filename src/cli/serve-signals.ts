// Under npm or npx one Ctrl-C arrives twice: from the terminal, and passed on by npm.
const echoWindowMs = 250;

export interface StopHandlers {
  first(signal: NodeJS.Signals): void;
  again(signal: NodeJS.Signals): void;
}

export function onStopSignals(handlers: StopHandlers, signals: NodeJS.Signals[] = ["SIGTERM", "SIGINT"]): void {
  let first: { signal: NodeJS.Signals; atMs: number } | undefined;
  for (const signal of signals) {
    process.on(signal, () => {
      if (first === undefined) {
        first = { signal, atMs: performance.now() };
        handlers.first(signal);
      } else if (signal !== first.signal || performance.now() - first.atMs > echoWindowMs) {
        handlers.again(signal);
      }
    });
  }
}
