import { expect, test } from "vitest";
import { checkTopicName, describeSettings, normalizeSettings } from "../../src/metadata/topic-settings.js";

const normalize = (settings) => normalizeSettings({ settings, replicationFactor: 3 });

test.each([
  ["retention.ms", "500ms", "500"],
  ["retention.ms", " 7d ", "604800000"],
  ["retention.bytes", "-1", "-1"],
  ["segment.bytes", "10 MiB", "10485760"],
  ["durability", "Replicated", "replicated"],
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
])("%s=%s is refused", (name, text, message) => {
  expect(() => normalize({ [name]: text })).toThrow(message);
});

test("the minimum ISR defaults to a majority", () => {
  const minimum = (replicationFactor) => describeSettings({ settings: {}, replicationFactor })["min.insync.replicas"];
  expect([1, 2, 3, 4, 5].map(minimum)).toEqual(["1", "2", "2", "3", "3"]);
});

test.each(["", ".", "..", "../x", "a/b", "a\\b", "a\0", "a\n", "é", "__offsets", "x".repeat(201)])(
  "%j cannot name a topic",
  (name) => expect(() => checkTopicName(name)).toThrow("INVALID_TOPIC_NAME"),
);
