import { mkdtemp, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { expect, onTestFinished, test, vi } from "vitest";
import { defined } from "../../src/platform/assert.js";
import type { Connection, Network } from "../../src/platform/network.js";
import { nodePlatform } from "../../src/platform/node/platform.js";
import { CrashablePlatform } from "../../src/server/in-process/crashable-platform.js";
import { CuttableNetwork } from "../../src/server/in-process/cuttable-network.js";
import { waitUntil } from "../support/process-cluster.js";

const real = nodePlatform();
const anyPort = { host: "127.0.0.1", port: 0 };
const patient = { timeoutMs: 30_000 };

function record(connection: Connection, events: string[]): Connection {
  connection.start({ data: (chunk) => events.push(`${chunk}`), closed: () => events.push("closed") });
  return connection;
}

/** A connection from the real network to a listener on `network`, and what each end has seen. */
async function pair(network: Network) {
  const seen = { inside: [] as string[], outside: [] as string[] };
  let accepted: Connection | undefined;
  const listener = await network.listen(anyPort, (connection) => {
    accepted = record(connection, seen.inside);
  });
  onTestFinished(() => listener.close());
  const outside = record(await real.network.connect(listener.address, patient), seen.outside);
  onTestFinished(() => outside.close());
  return { seen, outside, inside: await waitUntil("it is accepted", () => accepted), address: listener.address };
}

test("a crash runs none of its user's code, finishes the write under way, and frees the lock and the port", async () => {
  const folder = await mkdtemp(`${tmpdir()}/tidemark-crash-`);
  onTestFinished(() => rm(folder, { recursive: true }));
  const process = new CrashablePlatform(real);
  const { clock, disk, network } = process.platform;
  await disk.lock(folder);
  const file = await disk.open(`${folder}/log`, { create: true });
  const { seen, address } = await pair(network);

  const ran = vi.fn();
  clock.after(0, ran);
  clock.soon(ran);
  file.write([Buffer.from("before")], 0).then(ran, ran);
  const crashed = process.crash();
  file.write([Buffer.from("after")], 6).then(ran, ran);
  await crashed;

  expect(await readFile(`${folder}/log`, "utf8")).toBe("before");
  await defined(await real.disk.lock(folder), "the lock").release();
  await expect(real.network.connect(address, patient)).rejects.toMatchObject({ code: "ECONNREFUSED" });
  await waitUntil("the other end sees the close", () => seen.outside.includes("closed"));
  expect(seen.inside).toEqual([]);
  expect(ran).not.toHaveBeenCalled();
});

test("a cut is silent both ways, and healing closes the connections that lived through it", async () => {
  const network = new CuttableNetwork(real.network, real.clock);
  const { seen, inside, outside, address } = await pair(network);

  network.cut();
  outside.write([Buffer.from("in")]);
  inside.write([Buffer.from("out")]);
  await expect(network.connect(address, { timeoutMs: 50 })).rejects.toMatchObject({ code: "ETIMEDOUT" });
  expect(seen).toEqual({ inside: [], outside: [] });
  inside.close();
  await expect(network.connect(address, { timeoutMs: 50 })).rejects.toMatchObject({ code: "ETIMEDOUT" });
  expect(seen).toEqual({ inside: ["closed"], outside: [] });

  network.heal();
  await waitUntil("the other end sees the close", () => seen.outside.length > 0);
  expect(seen).toEqual({ inside: ["closed"], outside: ["closed"] });

  const again = record(await network.connect(address, patient), []);
  again.write([Buffer.from("healed")]);
  await waitUntil("bytes flow again", () => seen.inside.includes("healed"));
  again.close();
});
