import { cpus, totalmem } from "node:os";
import { parseArgs } from "node:util";
import { connect } from "../src/client/index.js";
import { ProcessCluster } from "../test/support/process-cluster.js";
import { type Failure, measureFailover } from "./failover.js";
import { measureGroupStart, measureLoneLatency, measurePacedLatency } from "./latency.js";
import { measureThroughput, plainLoop } from "./throughput.js";
import { quantile } from "./workload.js";

const parts = ["throughput", "latency", "failover", "groups"];
const usage = `npm run bench -- [--quick] [--json] [--only ${parts.join(",")}] [--dir FOLDER]`;

function readOptions(): { quick: boolean; json: boolean; only: string[]; dir: string | undefined } {
  try {
    const flag = { type: "boolean", default: false } as const;
    const { values } = parseArgs({
      options: { quick: flag, json: flag, only: { type: "string" }, dir: { type: "string" } },
    });
    const only = values.only?.split(",") ?? parts;
    const unknown = only.find((part) => !parts.includes(part));
    if (unknown !== undefined) throw new Error(`There is no part ${JSON.stringify(unknown)}.`);
    return { quick: values.quick, json: values.json, only, dir: values.dir };
  } catch (error) {
    console.error(`${error instanceof Error ? error.message : error}\n${usage}`);
    return process.exit(2);
  }
}

const { quick, json, only, dir } = readOptions();
const rounds = quick ? 1 : 5;
const records = (quick ? 128 : 512) * 1024;
const samples = new Map<string, { unit: string; values: number[] }>();

function note(name: string, unit: string, value: number): void {
  samples.set(name, { unit, values: [...(samples.get(name)?.values ?? []), value] });
}

const cluster = await ProcessCluster.start({ parentDir: dir });
process.once("SIGINT", () => void cluster.stop().finally(() => process.exit(130)));
try {
  const client = await connect({ bootstrap: cluster.bootstrap });
  const system = { cluster, client };
  await measureThroughput(system, { topic: "warm-up", records: 64 * 1024, durability: "fsync" });

  for (let round = 1; only.includes("throughput") && round <= rounds; round++) {
    const plain = plainLoop(cluster.root, records);
    const flushed = await measureThroughput(system, { topic: `fsync-${round}`, records, durability: "fsync" });
    const cached = await measureThroughput(system, { topic: `replicated-${round}`, records, durability: "replicated" });
    note("plain loop, three flushed copies", "MB/s", plain);
    note("produce, fsync", "MB/s", flushed.produce);
    note("produce, fsync / plain loop", "ratio", flushed.produce / plain);
    note("produce, replicated", "MB/s", cached.produce);
    note("consume", "MB/s", flushed.consume);
    note("CPU of all brokers, fsync", "s/GB", flushed.cpuSecondsPerGigabyte);
    note("memory of one broker, fsync", "MB", flushed.residentMegabytes);
  }

  for (let round = 1; only.includes("latency") && round <= rounds; round++) {
    const lone = await measureLoneLatency(client, `lone-${round}`, quick ? 300 : 1000);
    const paced = await measurePacedLatency(client, `paced-${round}`, { perSecond: 5000, seconds: quick ? 2 : 4 });
    for (const [load, latencies] of Object.entries({ "one at a time": lone, "5,000 records/s": paced })) {
      note(`ack p50, ${load}`, "ms", quantile(latencies, 0.5));
      note(`ack p99, ${load}`, "ms", quantile(latencies, 0.99));
    }
  }

  const failures: Record<string, Failure> = {
    "kill -9 of a leader": { victim: "other", signal: "SIGKILL" },
    "kill -9 of a leader and controller": { victim: "controller", signal: "SIGKILL" },
    "SIGSTOP of a leader": { victim: "other", signal: "SIGSTOP" },
    "SIGSTOP of a leader and controller": { victim: "controller", signal: "SIGSTOP" },
  };
  for (let round = 1; only.includes("failover") && round <= rounds; round++) {
    for (const [name, failure] of Object.entries(failures)) {
      const topic = `failover-${round}-${failure.victim}-${failure.signal}`;
      note(`pause, ${name}`, "ms", await measureFailover(system, topic, failure));
    }
  }

  // The first group also creates the offsets topic.
  for (let round = 0; only.includes("groups") && round <= rounds; round++) {
    const group = round === 0 ? "the cluster's first group" : "a later group";
    note(`first record, ${group}`, "ms", await measureGroupStart(client, `group-${round}`));
  }
  await client.close();
} finally {
  await cluster.stop();
}

const rows = [...samples].map(([name, { unit, values }]) => {
  return { name, unit, median: quantile(values, 0.5), min: Math.min(...values), max: Math.max(...values) };
});
const machine = `${cpus().length} cores (${cpus()[0]?.model}), ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.version}`;
if (json) console.log(JSON.stringify({ machine, rounds, rows }));
else {
  const show = (value: number): string => value.toFixed(value >= 100 ? 0 : value >= 10 ? 1 : 2);
  console.log(`Three brokers, three replicas, acks=all, 1 KiB records. Median and range of ${rounds}. ${machine}.\n`);
  for (const { name, unit, median, min, max } of rows) {
    console.log(`${name.padEnd(44)}${show(median).padStart(8)} ${unit.padEnd(6)} ${show(min)} to ${show(max)}`);
  }
}
