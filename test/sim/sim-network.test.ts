import { expect, test } from "vitest";
import { SimWorld } from "./sim-machine.js";

const address = { host: "server", port: 1 };

async function connected() {
  const world = new SimWorld(1);
  const { scheduler, network } = world;
  const server = world.machine("server");
  const seen = { chunks: [] as string[], closed: false };
  const data = (chunk: Buffer): void => void seen.chunks.push(String(chunk));
  await scheduler.run(server.boot().network.listen(address, (accepted) => accepted.start({ data, closed() {} })));
  const client = world.machine("client").boot().network;
  const dial = () => scheduler.run(client.connect(address, { timeoutMs: 100 }));
  const connection = await dial();
  const closed = (): void => {
    seen.closed = true;
  };
  connection.start({ data() {}, closed });
  const send = (text: string): void => connection.write([Buffer.from(text)]);
  return { scheduler, network, server, seen, dial, send };
}

test("bytes keep their order through delays and arbitrary chunks", async () => {
  const { scheduler, network, seen, send } = await connected();
  network.splitChance = 0.9;
  network.latency = { typicalMs: 1, spikeChance: 0.3, spikeMs: 50 };
  const words = Array.from({ length: 50 }, (_, index) => `word ${index};`);
  for (const word of words) send(word);
  await scheduler.sleep(10_000);
  expect(seen.chunks.join("")).toBe(words.join(""));
  expect(seen.chunks).not.toEqual(words);
});

test("a dead process closes its connections and refuses new ones", async () => {
  const { scheduler, server, seen, dial } = await connected();
  server.crash();
  await scheduler.until(() => seen.closed);
  await expect(dial()).rejects.toMatchObject({ code: "ECONNREFUSED" });
});

test("a machine without power is silent, and resets old connections once it is back", async () => {
  const { scheduler, server, seen, dial, send } = await connected();
  server.losePower();
  send("anyone?");
  await expect(dial()).rejects.toMatchObject({ code: "ETIMEDOUT" });
  expect(seen.closed).toBe(false);
  server.boot();
  await scheduler.until(() => seen.closed);
  expect(seen.chunks).toEqual([]);
});

test("a hold keeps bytes back until it is released", async () => {
  const { scheduler, network, seen, send } = await connected();
  send("before");
  const hold = network.holdFromNow(({ to }) => to === "server");
  send("after");
  await scheduler.sleep(1000);
  expect(seen.chunks.join("")).toBe("before");
  hold.release();
  await scheduler.sleep(1000);
  expect(seen.chunks.join("")).toBe("beforeafter");
});

test("a paused process reads nothing until it resumes", async () => {
  const { scheduler, server, seen, send } = await connected();
  server.process?.pause();
  send("wake up");
  await scheduler.sleep(1000);
  expect(seen.chunks).toEqual([]);
  server.process?.resume();
  await scheduler.sleep(10);
  expect(seen.chunks.join("")).toBe("wake up");
});
