import { afterAll, beforeAll, expect, test } from "vitest";
import { handlers } from "../../src/api/kafka/handlers.js";
import { apiVersions } from "../../src/api/kafka/messages/cluster.js";
import { findCoordinator } from "../../src/api/kafka/messages/groups.js";
import { offsetCommit } from "../../src/api/kafka/messages/offsets.js";
import { initProducerId } from "../../src/api/kafka/messages/records.js";
import { defined } from "../../src/platform/assert.js";
import { type Cluster, startCluster } from "../../src/server/testing.js";
import { waitUntil } from "../support/process-cluster.js";
import { ApacheKafka } from "./apache-kafka.js";
import { adminStories } from "./differential/admin-stories.js";
import { differences } from "./differential/compare.js";
import { deliberate } from "./differential/deliberate.js";
import { groupStories } from "./differential/group-stories.js";
import { recordStories } from "./differential/record-stories.js";
import { Side, type Story } from "./differential/side.js";

// The same requests go to one Apache Kafka node and to one Tidemark broker, and every answer is compared.

type Ranges = Map<number, readonly [min: number, max: number]>;

const stories = [...recordStories, ...groupStories, ...adminStories];
const patterns = deliberate.flatMap(({ lines }) => lines);
const matched = new Set<RegExp>();
const told = new Set<Story>();

let kafka: ApacheKafka | undefined;
let tidemark: Cluster | undefined;
let addresses: string[];
let theirRanges: Ranges;
let ourRanges: Ranges;

beforeAll(async () => {
  kafka = await ApacheKafka.start({ "auto.create.topics.enable": false });
  tidemark = await startCluster({ size: 1, settings: { autoCreateTopics: "false" } });
  addresses = [kafka.bootstrap, ...tidemark.kafkaBootstrap];
  [theirRanges, ourRanges] = (await Promise.all(addresses.map(warmUp))) as [Ranges, Ranges];
});

afterAll(() => Promise.all([kafka?.stop(), tidemark?.stop()]));

/** Both set up their coordinators and producer ids on first use, and answer "try again" meanwhile. */
async function warmUp(address: string): Promise<Ranges> {
  const side = new Side(address, ".warm");
  const { name } = await side.topic("up");
  await waitUntil("there are producer ids", async () => (await side.call(initProducerId, 4, {})).errorCode === 0);
  await waitUntil("there is a coordinator", async () => {
    await side.call(findCoordinator, 3, { key: "warm" });
    const { topics } = await side.call(offsetCommit, 8, {
      groupId: "warm",
      topics: [{ name, partitions: [{ partition: 0, offset: 0 }] }],
    });
    return topics[0]?.partitions[0]?.errorCode === 0;
  });
  const { apiKeys } = await side.call(apiVersions, 0, {});
  side.close();
  return new Map(apiKeys.map(({ apiKey, minVersion, maxVersion }) => [apiKey, [minVersion, maxVersion]]));
}

/** Lines such as `Heartbeat v4, a stranger: errorCode: Kafka 25, Tidemark 0`. */
async function compare(story: Story, version: number): Promise<string[]> {
  const suffix = `.${stories.indexOf(story)}v${version}`;
  const [theirs, ours] = addresses.map((address) => new Side(address, suffix)) as [Side, Side];
  try {
    await Promise.all([story.tell(theirs, version), story.tell(ours, version)]);
  } finally {
    theirs.close();
    ours.close();
  }
  expect([...ours.notes.keys()]).toEqual([...theirs.notes.keys()]);
  return [...theirs.notes].flatMap(([label, leaves]) =>
    differences(leaves, defined(ours.notes.get(label), label)).map(
      (line) => `${story.api.name} v${version}, ${label}: ${line}`,
    ),
  );
}

function unexplained(lines: readonly string[]): string[] {
  return lines.filter((line) => {
    const explaining = patterns.filter((pattern) => pattern.test(line));
    for (const pattern of explaining) matched.add(pattern);
    return explaining.length === 0;
  });
}

test("every advertised API has a story, and only versions that Kafka has", () => {
  expect(new Set(stories.map(({ api }) => api.key))).toEqual(new Set(ourRanges.keys()));
  const lines = handlers.flatMap(({ api: { key, name } }) => {
    const [min, max] = defined(ourRanges.get(key), name);
    const [theirMin, theirMax] = defined(theirRanges.get(key), name);
    return min >= theirMin && max <= theirMax
      ? []
      : `${name} versions: Kafka ${theirMin} to ${theirMax}, Tidemark ${min} to ${max}`;
  });
  expect(unexplained(lines).join("\n")).toBe("");
});

test.each(stories)("$api.name is answered as Kafka answers it, in every version", async (story) => {
  const [min, max] = story.api.versions;
  const [theirMin] = defined(theirRanges.get(story.api.key), story.api.name);
  const lines: string[] = [];
  for (let version = Math.max(min, theirMin); version <= max; version++) lines.push(...(await compare(story, version)));
  told.add(story);
  const found = unexplained(lines);
  expect(found.length, found.join("\n")).toBe(0);
});

test("every difference that is listed as deliberate is still there", (context) => {
  context.skip(told.size < stories.length, "not every story was told");
  expect(patterns.filter((pattern) => !matched.has(pattern))).toEqual([]);
});
