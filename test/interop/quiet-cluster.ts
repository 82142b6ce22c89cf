import { afterAll, afterEach, beforeAll, expect } from "vitest";
import { type Client, connect } from "../../src/client/index.js";
import { ProcessCluster } from "../support/process-cluster.js";

export interface QuietCluster {
  cluster: ProcessCluster;
  /** Tidemark's own client, over gRPC. */
  client: Client;
  /** The warnings and errors logged since the last call, which then no longer fail the test. */
  takeWarnings(): Record<string, unknown>[];
}

/**
 * Three broker processes for the tests of one file. A test fails if a broker logs a warning or an error during it.
 * Nobody is taken for dead or moved, however loaded the machine.
 */
export function useQuietCluster(flags: readonly string[] = []): QuietCluster {
  let linesSeen: number[] = [];
  const takeLines = () => {
    const logs = context.cluster.ids.map((id) => context.cluster.logEntries(id));
    const lines = logs.flatMap((entries, at) => entries.slice(linesSeen[at]));
    linesSeen = logs.map(({ length }) => length);
    return lines;
  };
  const context = { takeWarnings: () => takeLines().filter(({ level }) => level !== "info") } as QuietCluster;

  beforeAll(async () => {
    const patient = ["--failure-timeout-ms", "15s", "--replica-lag-time-max-ms", "2m"];
    context.cluster = await ProcessCluster.start({ flags: [...patient, ...flags] });
    context.client = await connect({ bootstrap: context.cluster.bootstrap });
    // What they logged while starting is no client's doing.
    takeLines();
  });
  afterEach(() => expect(context.takeWarnings()).toEqual([]));
  afterAll(async () => {
    await context.client?.close();
    await context.cluster?.stop();
  });
  return context;
}
