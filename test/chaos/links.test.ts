import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { connect, createServer, type Socket } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { findFreePorts, loopback } from "../../src/server/free-ports.js";
import { waitUntil } from "../support/process-cluster.js";
import { Journal } from "./journal.js";
import { Links } from "./links.js";

/** Links between two brokers, of which the second is a bare server that does not listen yet. */
async function twoBrokers() {
  const port = await findFreePorts(2);
  const folder = mkdtempSync(join(tmpdir(), "tidemark-links-"));
  const journal = new Journal(folder, { echo: false });
  const places = [1, 2].map((id) => {
    const address = `${loopback}:${port + id - 1}`;
    return { id, peer: address, grpc: address, kafka: address, http: address, dataDir: folder };
  });
  const links = await Links.open(places, journal);
  const server = createServer((socket) => socket.on("error", () => {}));
  onTestFinished(() => {
    journal.end();
    links.close();
    server.close();
    rmSync(folder, { recursive: true });
  });
  const dial = (): Socket => connect(Number(links.address({ from: 1, to: 2 }).split(":")[1]), loopback);
  const isRefused = (): Promise<boolean> =>
    new Promise((resolve) => {
      const socket = dial().on("error", (error: NodeJS.ErrnoException) => resolve(error.code === "ECONNREFUSED"));
      socket.on("connect", () => socket.destroy()).on("close", () => resolve(false));
    });
  return { links, server, dial, isRefused, listen: () => once(server.listen(port + 1, loopback), "listening") };
}

test("a one-way cut holds bytes until it heals, and lets the other way through", async () => {
  const { links, server, dial, listen } = await twoBrokers();
  await listen();
  const near = dial();
  const [far] = (await once(server, "connection")) as [Socket];
  let received = "";
  far.on("data", (bytes) => {
    received += bytes;
  });

  const heal = links.cut(({ from }) => from === 1);
  near.write("held");
  for (const text of ["one", "two", "three"]) {
    far.write(text);
    expect(String(await once(near, "data"))).toBe(text);
  }
  expect(received).toBe("");

  near.end();
  heal();
  await once(far, "end");
  expect(received).toBe("held");
});

test("a dead broker's proxy refuses connections, except behind a cut", async () => {
  const { links, isRefused, listen } = await twoBrokers();
  await waitUntil("the proxy refuses", isRefused);

  const heal = links.cut(() => true);
  await waitUntil("the cut hides the refusal", async () => !(await isRefused()));
  heal();
  expect(await isRefused()).toBe(true);

  await listen();
  await waitUntil("the proxy accepts again", async () => !(await isRefused()));
});
