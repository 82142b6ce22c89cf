export type FetchKind = "consumer" | "replica";

export interface FetchCounters {
  count: number;
  bytes: number;
  errors: number;
  latencyMs: number;
}

const noFetches = (): FetchCounters => ({ count: 0, bytes: 0, errors: 0, latencyMs: 0 });

/** What has happened to one replica since the broker started. Plain numbers, read only when metrics are scraped. */
export class PartitionCounters {
  readonly fetches: Readonly<Record<FetchKind, FetchCounters>> = { consumer: noFetches(), replica: noFetches() };
  producedBatches = 0;
  producedRecords = 0;
  producedBytes = 0;
  produceLatencyMs = 0;
  isrShrinks = 0;
  isrExpands = 0;
  repairs = 0;
  lastIsrChangeWallMs: number | undefined;
  lastLeaderChangeWallMs: number | undefined;

  produced({ records, bytes, latencyMs }: { records: number; bytes: number; latencyMs: number }): void {
    this.producedBatches++;
    this.producedRecords += records;
    this.producedBytes += bytes;
    this.produceLatencyMs += latencyMs;
  }

  fetched(kind: FetchKind, { bytes, latencyMs }: { bytes: number; latencyMs: number }): void {
    const counters = this.fetches[kind];
    counters.count++;
    counters.bytes += bytes;
    counters.latencyMs += latencyMs;
  }

  fetchFailed(kind: FetchKind): void {
    this.fetches[kind].errors++;
  }
}
