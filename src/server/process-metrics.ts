import { readdir } from "node:fs/promises";
import { Counter, Gauge, Registry } from "prom-client";

/**
 * Figures about this process, read only when scraped. prom-client's own set would wake an idle broker a hundred times
 * a second, and has names that `promtool check metrics` refuses.
 */
export function processMetrics(): Registry {
  const registry = new Registry();
  const gauge = (name: string, help: string, read: () => number | Promise<number>): void => {
    const metric: Gauge = new Gauge({
      name,
      help,
      registers: [registry],
      collect: async () => metric.set(await read()),
    });
  };
  const counter = (name: string, help: string, read: () => number): void => {
    new Counter({
      name,
      help,
      registers: [registry],
      collect() {
        this.reset();
        this.inc(read());
      },
    });
  };

  counter("process_cpu_seconds_total", "User and system CPU time spent.", () => {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1e6;
  });
  counter(
    "nodejs_eventloop_active_seconds_total",
    "Time that the event loop was busy. A rate near 1 means that the broker is saturated.",
    () => performance.eventLoopUtilization().active / 1000,
  );
  gauge("process_start_time_seconds", "When the process started, since 1970.", () => performance.timeOrigin / 1000);
  gauge("process_resident_memory_bytes", "Resident memory.", () => process.memoryUsage.rss());
  gauge("nodejs_heap_size_used_bytes", "JavaScript heap in use.", () => process.memoryUsage().heapUsed);
  gauge("nodejs_external_memory_bytes", "Memory in buffers, outside the heap.", () => process.memoryUsage().external);
  if (process.platform === "linux") {
    // Listing them takes one more, and a scrape must still work when there is none left.
    gauge("process_open_fds", "Open file descriptors.", () =>
      readdir("/proc/self/fd").then(
        (names) => names.length - 1,
        () => Number.NaN,
      ),
    );
  }
  return registry;
}
