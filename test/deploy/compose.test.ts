import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { parse } from "yaml";
import { metadata } from "../../src/api/kafka/messages/cluster.js";
import { connect } from "../../src/client/index.js";
import { defined } from "../../src/platform/assert.js";
import { parseDurationMs } from "../../src/platform/units.js";
import { resolveConfig } from "../../src/server/config/resolve.js";
import { findFreePorts } from "../../src/server/free-ports.js";
import { connectRaw } from "../api/kafka/harness.js";
import { httpGet, TidemarkProcess } from "../support/process-cluster.js";

interface Service {
  build?: string;
  command: string[];
  environment: Record<string, string>;
  ports: string[];
  volumes: string[];
  stop_grace_period: string;
}

const read = (path: string): string => readFileSync(new URL(`../../${path}`, import.meta.url), "utf8");
const compose: { services: Record<string, Service>; volumes: object } = parse(read("docker-compose.yml"), {
  merge: true,
});
const brokers = Object.entries(compose.services).filter(([, service]) => service.build !== undefined);

const dockerfile = read("Dockerfile").replaceAll("\\\n", "");
const imageEnv = Object.fromEntries(
  [...dockerfile.matchAll(/^ENV (\w+)=(.*)$/gm)].map(([, name, text]) => [name, text]),
);
const exposedPorts = defined(/^EXPOSE (.*)$/m.exec(dockerfile)?.[1], "EXPOSE").split(" ");
const healthCheck: string[] = JSON.parse(defined(/^HEALTHCHECK .* CMD (.*)$/m.exec(dockerfile)?.[1], "HEALTHCHECK"));

/** Does what the container network would: gives every exposed port of every service its own loopback port. */
function mapAddresses(text: string, { self, firstPort }: { self: string; firstPort: number }): string {
  const inside = (service: string, port: string): string => {
    const index = brokers.findIndex(([name]) => name === service);
    if (index < 0 || !exposedPorts.includes(port)) throw new Error(`No container listens on ${service}:${port}`);
    return `127.0.0.1:${firstPort + index * exposedPorts.length + exposedPorts.indexOf(port)}`;
  };
  return text.replace(/([\w.-]+):(\d+)/g, (address, host: string, port: string) => {
    if (host === "0.0.0.0") return inside(self, port);
    if (host !== "127.0.0.1") return inside(host, port);
    for (const [name, { ports }] of brokers) {
      const published = ports.find((each) => each.startsWith(`${address}:`));
      if (published !== undefined) return inside(name, published.slice(address.length + 1));
    }
    throw new Error(`${address} is not published`);
  });
}

test("brokers started from the compose file's commands and variables replicate, and serve the host", async () => {
  const firstPort = await findFreePorts(brokers.length * exposedPorts.length);
  const root = await mkdtemp(join(tmpdir(), "tidemark-compose-"));
  onTestFinished(() => rm(root, { recursive: true }));
  const fromHost = (address: string): string => mapAddresses(address, { self: "", firstPort });

  const containers = brokers.map(([self, service]) => {
    const mounts = new Map(service.volumes.map((each) => [each.split(":")[1], join(root, `${each.split(":")[0]}`)]));
    const map = (text: string): string =>
      text.startsWith("/") ? defined(mounts.get(text), `a volume at ${text}`) : mapAddresses(text, { self, firstPort });
    const variables = Object.entries<string>({ ...imageEnv, ...service.environment });
    const env = Object.fromEntries(variables.map(([name, text]) => [name, map(text)]));
    const running = new TidemarkProcess(service.command.map(map), { env });
    onTestFinished(async () => void (await running.kill()));
    return { env, running };
  });
  for (const { env, running } of containers) {
    await running.waitUntilReady(defined(env.TIDEMARK_ADVERTISED_HTTP, "the advertised HTTP address"));
  }

  const client = await connect({ bootstrap: fromHost("127.0.0.1:7420") });
  onTestFinished(() => client.close());
  await client.admin.createTopic("orders", { partitions: 3, replicas: 3 });
  const values = Array.from({ length: 30 }, (_, index) => `order ${index}`);
  const records = values.map((value, index) => ({ value, partition: index % 3 }));
  await client.producer().sendMany("orders", records);
  const consumed: string[] = [];
  for await (const { value } of client.consume("orders")) consumed.push(`${value}`);
  expect(consumed.toSorted()).toEqual(values.toSorted());

  const kafka = await (await connectRaw(fromHost("127.0.0.1:9092"))).call(metadata, 12, { topics: [] });
  const published = [9092, 9093, 9094].map((port) => fromHost(`127.0.0.1:${port}`));
  expect(kafka.brokers.map(({ host, port }) => `${host}:${port}`)).toEqual(published);

  const targets: string[] = parse(read("deploy/prometheus.yml")).scrape_configs[0].static_configs[0].targets;
  expect(targets).toHaveLength(brokers.length);
  for (const target of targets) expect((await httpGet(fromHost(target), "/metrics")).body).toContain('topic="orders"');

  const { env, running } = defined(containers[0], "the first broker");
  const checkHealth = () => promisify(execFile)(process.execPath, healthCheck.slice(1), { env });
  await checkHealth();
  expect(await running.kill("SIGTERM")).toEqual({ code: 0, signal: null });
  await expect(checkHealth()).rejects.toMatchObject({ code: 1 });
});

test("ports are published on loopback only, each broker has its own volume, and a stop has time to finish", () => {
  for (const { ports } of Object.values(compose.services)) {
    for (const port of ports) expect(port).toMatch(/^127\.0\.0\.1:\d+:\d+$/);
  }
  const volumes = brokers.flatMap(([, service]) => service.volumes.map((each) => each.split(":")[0]));
  expect(new Set(volumes).size).toBe(3);
  expect(Object.keys(compose.volumes)).toEqual(expect.arrayContaining(volumes));
  for (const [, service] of brokers) {
    expect(parseDurationMs(service.stop_grace_period)).toBeGreaterThan(resolveConfig([]).shutdownTimeoutMs);
  }
});
