import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { fixedSettings } from "../../src/metadata/fixed-settings.js";
import {
  alterSettings,
  checkTopicName,
  describeSettings,
  normalizeSettings,
  resolveSettings,
} from "../../src/metadata/topic-settings.js";

const normalize = (settings) => normalizeSettings({ settings, replicationFactor: 3 });

test.each([
  ["retention.ms", "500ms", "500"],
  ["retention.ms", " 7d ", "604800000"],
  ["retention.bytes", "-1", "-1"],
  ["segment.bytes", "10 MiB", "10485760"],
  ["durability", "Replicated", "replicated"],
  ["cleanup.policy", "Delete, compact,delete", "delete,compact"],
  ["max.compaction.lag.ms", "9223372036854775807", "9223372036854775807"],
  ["min.cleanable.dirty.ratio", "0.010", "0.01"],
  ["compression.type", "producer", "producer"],
  ["message.timestamp.type", "createtime", "CreateTime"],
  ["unclean.leader.election.enable", "FALSE", "false"],
  ["message.timestamp.difference.max.ms", "9223372036854775807", "9223372036854775807"],
  ["leader.replication.throttled.replicas", "", ""],
])("%s=%j is stored as %s", (name, text, stored) => {
  expect(normalize({ [name]: text })).toEqual({ [name]: stored });
});

test.each([
  ["retention.msec", "1", '"retention.msec" is not a topic setting'],
  ["constructor", "1", '"constructor" is not a topic setting'],
  ["retention.ms", "soon", 'retention.ms cannot be "soon". It takes a duration'],
  ["retention.ms", "-2", "retention.ms cannot be"],
  ["max.message.bytes", "17 MiB", "from 128 B to 16 MiB"],
  ["min.insync.replicas", "0", "min.insync.replicas cannot be"],
  ["min.insync.replicas", "4", "cannot be 4 with a replica count of 3"],
  ["retention.ms", "9223372036854775808", "retention.ms cannot be"],
  ["segment.bytes", "9223372036854775807", "from 128 B to 1 GiB"],
  ["cleanup.policy", "", "delete, compact or compact,delete"],
  ["max.compaction.lag.ms", "0", "at least 1ms"],
  ["compression.type", "gzip", 'It takes only "producer": batches are stored as'],
  ["message.timestamp.type", "LogAppendTime", 'It takes only "CreateTime"'],
  ["unclean.leader.election.enable", "true", "partition elect --unclean"],
  ["flush.messages", "1", "It cannot be set: flushing follows the setting durability"],
])("%s=%s is refused", (name, text, message) => {
  expect(() => normalize({ [name]: text })).toThrow(message);
});

test("a number beyond JavaScript's integers, and a list in any order, take effect", () => {
  const settings = normalize({ "retention.ms": "9223372036854775807", "cleanup.policy": "delete,compact" });
  const expected = { retentionMs: Number.MAX_SAFE_INTEGER, cleanupPolicy: "compact,delete" };
  expect(resolveSettings({ settings, replicationFactor: 3 })).toMatchObject(expected);
});

test("the two compaction lags cannot cross", () => {
  expect(() => normalize({ "min.compaction.lag.ms": "2s", "max.compaction.lag.ms": "1s" })).toThrow("cannot be above");
});

test("what a description shows can be set again, as a tool that copies a topic does", () => {
  const described = describeSettings({ settings: { "compression.type": "producer" }, replicationFactor: 3 });
  expect(normalize(described)).toEqual(described);
});

test("items are added to and taken from a list, beginning with its default", () => {
  const alter = (settings, change) =>
    alterSettings(
      { name: "t", settings, replicationFactor: 3 },
      { set: {}, unset: [], append: {}, subtract: {}, replace: false, ...change },
    );
  const compact = { "cleanup.policy": "compact" };

  expect(alter({}, { append: compact })).toEqual({ "cleanup.policy": "delete,compact" });
  expect(alter(compact, { append: compact })).toEqual(compact);
  expect(alter({ "cleanup.policy": "compact,delete" }, { subtract: compact })).toEqual({ "cleanup.policy": "delete" });
  expect(() => alter(compact, { subtract: compact })).toThrow('cleanup.policy cannot be ""');
  expect(() => alter({}, { append: { "retention.ms": "1" } })).toThrow("retention.ms is not a list");
});

test("docs/topics.md names every setting", () => {
  const page = readFileSync(new URL("../../docs/topics.md", import.meta.url), "utf8");
  const names = [...Object.keys(describeSettings({ settings: {}, replicationFactor: 3 })), ...fixedSettings.keys()];
  expect(names.filter((name) => !page.includes(`\`${name}\``))).toEqual([]);
});

test("the minimum ISR defaults to a majority", () => {
  const minimum = (replicationFactor) => describeSettings({ settings: {}, replicationFactor })["min.insync.replicas"];
  expect([1, 2, 3, 4, 5].map(minimum)).toEqual(["1", "2", "2", "3", "3"]);
});

test.each(["", ".", "..", "../x", "a/b", "a\\b", "a\0", "a\n", "é", "__offsets", "x".repeat(201)])(
  "%j cannot name a topic",
  (name) => expect(() => checkTopicName(name)).toThrow("INVALID_TOPIC_NAME"),
);
