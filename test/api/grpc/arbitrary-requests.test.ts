import { Client, type ClientDuplexStream, credentials, type StatusObject } from "@grpc/grpc-js";
import fc from "fast-check";
import { afterAll, beforeAll, expect, test } from "vitest";
import { connect, type Client as TidemarkClient } from "../../../src/client/index.js";
import { adminService, asIs, groupService, logService } from "../../../src/proto/public-api.js";
import { type Cluster, startCluster } from "../../../src/server/testing.js";
import { alteredBytes, anyBytes, protobufLike } from "../../support/arbitrary-input.js";
import { until } from "./harness.js";

// The broker is real and runs in this process, so an exception that would end it fails the run.

const methods = { ...logService, ...adminService, ...groupService };
type Name = keyof typeof methods;
type RequestOf<Each extends Name> = Parameters<(typeof methods)[Each]["requestSerialize"]>[0];

interface AnyMethod {
  readonly path: string;
  requestSerialize(request: unknown): Buffer;
  requestDeserialize(bytes: Buffer): unknown;
  responseDeserialize(bytes: Buffer): unknown;
}

const requestsEach = 100;
const maxWaitMs = 1;

let cluster: Cluster;
let client: TidemarkClient;
let raw: Client;

beforeAll(async () => {
  cluster = await startCluster({ size: 1 });
  client = await connect({ bootstrap: cluster.bootstrap });
  raw = new Client(cluster.bootstrap, credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });
});

afterAll(async () => {
  raw?.close();
  await client?.close();
  await cluster?.stop();
});

interface Outcome {
  readonly answers: Buffer[];
  readonly status: StatusObject;
  /** The test gave the call up. */
  readonly left: boolean;
}

/** Sends one message as a call of any kind, and waits for the end. `leave` says when a call that may last is given up. */
function send(path: string, bytes: Buffer, leave?: "at the first answer" | "soon"): Promise<Outcome> {
  const call: ClientDuplexStream<Buffer, Buffer> = raw.makeBidiStreamRequest(path, asIs, asIs);
  const answers: Buffer[] = [];
  let left = false;
  const giveUp = (): void => {
    left = true;
    call.cancel();
  };
  const timer = leave === "soon" ? setTimeout(giveUp, 50) : undefined;
  call.on("data", (answer: Buffer) => {
    answers.push(answer);
    if (leave === "at the first answer") giveUp();
  });
  call.on("error", () => {});
  call.end(bytes);
  return new Promise((resolve) => {
    call.on("status", (status) => {
      clearTimeout(timer);
      resolve({ answers, status, left });
    });
  });
}

/** A topic with records, and a group with one member and an offset, all of one name. */
async function prepare(name: string): Promise<{ memberId: string; generation: number }> {
  await client.admin.createTopic(name);
  const producer = client.producer();
  for (const value of ["a", "b"]) await producer.send(name, { value });
  const call = async <Each extends Name>(method: Each, request: RequestOf<Each>): Promise<Buffer> => {
    const { path, requestSerialize } = methods[method] as AnyMethod;
    return (await until(async () => (await send(path, requestSerialize(request))).answers[0])) as Buffer;
  };
  await call("FindCoordinator", { groupId: name });
  await call("FetchOffsets", { groupId: name });
  const protocols = [{ name: "range", subscription: { topics: [name] } }];
  const joined = await call("JoinGroup", { groupId: name, protocols, sessionTimeoutMs: 300_000 });
  const { memberId, generation } = groupService.JoinGroup.responseDeserialize(joined);
  await call("SyncGroup", { groupId: name, memberId, generation });
  await call("CommitOffsets", { groupId: name, memberId, generation, offsets: [{ topic: name, offset: 1 }] });
  return { memberId, generation };
}

/** The type makes a new method need a sample. */
function samples(name: string, member: object, step: number): { [Each in Name]: RequestOf<Each> } {
  const either = <First, Second>(first: First, second: Second): First | Second => (step % 2 === 0 ? first : second);
  const partition = { topic: name, partition: 0 };
  const target = { ...partition, topicId: "", leaderEpoch: 0 };
  const records = [{ key: Buffer.from("k"), value: Buffer.from("v"), timestampMs: 5, headers: [{ key: "h" }] }];
  const produce = { ...target, acks: 0, timeoutMs: 60_000, compression: 0, records } as const;
  const position = { offset: 1, lastEpoch: 0, maxBytes: 1000 };
  const fetch = {
    partitions: [{ ...target, ...position }],
    format: 0,
    minBytes: 1,
    maxBytes: 1000,
    maxWaitMs,
  } as const;
  const group = { groupId: name };
  const topics = [{ topic: name, partitions: [0] }];
  const userData = Buffer.from("data");
  const subscribed = either({ subscription: { topics: [name], userData } }, { rawSubscription: userData });
  const assigned = either({ assignment: { topics, userData } }, { rawAssignment: userData });
  const settings = { "retention.ms": "1d" };
  const raw = step % 3 === 0;
  return {
    Produce: produce,
    ProduceStream: { requestId: 1, request: produce },
    NewProducerId: {},
    Fetch: { ...fetch, partitions: [...fetch.partitions] },
    FetchStream: { requestId: 1, request: { ...fetch, partitions: [...fetch.partitions] } },
    Subscribe: { ...target, format: 0, ...either(position, step % 4 === 1 ? { boundary: 1 } : { timestampMs: 5 }) },
    FindOffset: { ...target, ...either({ boundary: 1 } as const, { timestampMs: 5 }) },
    DeleteRecords: { ...target, ...either({ beforeOffset: 1 }, { all: true }) },
    GetMetadata: { topics: [name], brokersOnly: false },
    CreateTopic: { name: `${name}-${step}`, partitions: 1, replicas: 1, settings },
    AlterTopic: { name, set: settings, unset: ["retention.bytes"], ...either({}, { partitions: 2 }) },
    DeleteTopic: { name, topicId: "" },
    ElectLeader: { ...partition, leader: 1, unclean: false, dryRun: raw, leaderEpoch: 0 },
    VerifyPartition: partition,
    FindCoordinator: group,
    JoinGroup: {
      groupId: either(name, `${name}-${step}`),
      ...either(member, { instanceId: "one" }),
      clientId: "client",
      sessionTimeoutMs: 10_000,
      rebalanceTimeoutMs: 10_000,
      protocolType: "consumer",
      protocols: [{ name: "range", ...subscribed }],
      requireMemberId: false,
      raw,
    },
    SyncGroup: { ...group, ...member, assignments: [{ ...member, ...assigned }], raw },
    Heartbeat: { ...group, ...member, maxWaitMs },
    LeaveGroup: { ...group, members: [either(member, { instanceId: "one" })] },
    CommitOffsets: { ...group, ...member, offsets: [{ ...target, ...position, metadata: "note" }] },
    FetchOffsets: { ...group, partitions: [partition] },
    DeleteOffsets: { ...group, partitions: [partition] },
    ListGroups: {},
    DescribeGroup: { ...group, raw },
    DeleteGroup: { groupId: either(name, "unknown") },
  };
}

function describeRequest(method: AnyMethod, bytes: Buffer): string {
  try {
    return JSON.stringify(method.requestDeserialize(bytes));
  } catch {
    return bytes.toString("hex");
  }
}

async function expectServing(topic: string): Promise<void> {
  await client.admin.createTopic(topic);
  await client.producer().send(topic, { value: "still here" });
  const values: string[] = [];
  for await (const { value } of client.consume(topic)) values.push(String(value));
  expect(values).toEqual(["still here"]);
}

test.each(Object.keys(methods) as Name[])("%s gives an answer or a coded error, whatever it is sent", async (name) => {
  const method = methods[name] as AnyMethod;
  const member = await prepare(name);
  let answered = 0;

  for (let step = 0; step < requestsEach; step++) {
    const requests = protobufLike<unknown>(samples(name, member, step)[name], method.requestSerialize);
    const [bytes] = fc.sample(requests, { seed: step, numRuns: 1 });
    const what = describeRequest(method, bytes);
    // Many partitions are allowed, and only slow.
    if (/"partitions":\d{2,4}\b/.test(what)) continue;
    const mayWait = name === "JoinGroup" || /"maxWaitMs":\d{2,}/.test(what);
    const leave = name === "Subscribe" ? "at the first answer" : mayWait ? "soon" : undefined;
    const { answers, status, left } = await send(method.path, bytes, leave);

    answered += answers.length;
    const told = `${status.details} ${JSON.stringify(answers.map(method.responseDeserialize))}`;
    expect.soft(told, what.slice(0, 600)).not.toMatch(/^INTERNAL|ERROR_CODE_INTERNAL/);
    if (status.code === 0 || left) continue;
    expect.soft(status.metadata.get("tidemark-error-code"), `${what.slice(0, 600)}: ${told}`).toHaveLength(1);
  }

  if (name !== "DeleteGroup") expect(answered).toBeGreaterThan(0);
  await expectServing(`after-${name}`);
});

const text = (fieldNumber: number, value: string): Buffer =>
  Buffer.concat([Buffer.from([(fieldNumber << 3) | 2, value.length]), Buffer.from(value)]);
const reflectionSamples = [
  text(3, "tidemark_v1.proto"),
  text(4, "tidemark.v1.LogService"),
  text(4, "__proto__"),
  text(5, "\n\u0003a.B\u0010\u0001"),
  text(6, "constructor"),
  text(7, "*"),
];

// Their libraries choose the errors, so all that is asked of these is that each call ends and the broker lives.
test.each([
  ["/grpc.health.v1.Health/Check", [text(1, ""), text(1, "tidemark.v1.LogService")]],
  ["/grpc.health.v1.Health/Watch", [text(1, ""), text(1, "tidemark.v1.LogService")]],
  ["/grpc.reflection.v1.ServerReflection/ServerReflectionInfo", reflectionSamples],
  ["/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo", reflectionSamples],
])("%s outlives whatever it is sent", async (path, valid) => {
  const requests = fc.oneof(anyBytes, fc.constantFrom(...valid), fc.constantFrom(...valid).chain(alteredBytes));
  let answered = 0;
  for (const bytes of fc.sample(requests, { seed: 1, numRuns: requestsEach })) {
    answered += (await send(path, bytes, "at the first answer")).answers.length;
  }
  expect(answered).toBeGreaterThan(0);
  await expectServing(`after${path.replaceAll("/", "-")}`);
});
