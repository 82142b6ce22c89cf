import { Counter, Gauge, Histogram, Registry } from "prom-client";

const buckets = [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10];

export interface ListenerState {
  connections(): number;
  requestBytes(): number;
  unsentBytes(): number;
}

export class KafkaMetrics {
  readonly registry = new Registry();
  readonly #seconds: Histogram<"api">;
  readonly #secondsByApi = new Map<string, Histogram.Internal<"api">>();
  readonly #badInput: Counter;

  constructor(state: ListenerState) {
    const registers = [this.registry];
    this.#seconds = new Histogram({
      name: "tidemark_kafka_request_duration_seconds",
      help: "Kafka requests, from their last byte to their answer. Includes waits for records and for a group's members.",
      labelNames: ["api"],
      buckets,
      registers,
    });
    this.#badInput = new Counter({
      name: "tidemark_kafka_refusals_total",
      help: "Kafka connections and requests that were ended for bad input or at a limit. The log names the causes.",
      registers,
    });
    for (const [name, help, read] of [
      ["connections", "Open connections of Kafka clients.", state.connections],
      ["request_bytes", "Memory set aside for Kafka requests that lack an answer.", state.requestBytes],
      ["unsent_bytes", "Answers that Kafka clients have not yet taken.", state.unsentBytes],
    ] as const) {
      const gauge: Gauge = new Gauge({
        name: `tidemark_kafka_${name}`,
        help,
        registers,
        collect: () => gauge.set(read()),
      });
    }
  }

  served(api: string, latencyMs: number): void {
    const series = this.#secondsByApi.get(api) ?? this.#seconds.labels(api);
    this.#secondsByApi.set(api, series);
    series.observe(latencyMs / 1000);
  }

  refused(): void {
    this.#badInput.inc();
  }
}
