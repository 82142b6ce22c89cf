import { TidemarkError } from "../platform/errors.js";
import { parseBytes, parseDurationMs } from "../platform/units.js";
import type { TopicRecord } from "./records.js";

const MiB = 1024 * 1024;
const dayMs = 24 * 60 * 60 * 1000;

export const maxTopicNameLength = 200;
/** The highest that `max.message.bytes` goes. */
export const largestBatchBytes = 16 * MiB;

export interface TopicSettings {
  readonly durability: "fsync" | "replicated";
  readonly minInSyncReplicas: number;
  readonly retentionMs: number;
  readonly retentionBytes: number;
  readonly segmentBytes: number;
  readonly segmentMs: number;
  readonly maxBatchBytes: number;
  readonly cleanupPolicy: "delete" | "compact" | "compact,delete";
  readonly deleteRetentionMs: number;
  readonly minCompactionLagMs: number;
  readonly maxCompactionLagMs: number;
  readonly minCleanableDirtyRatio: number;
}

interface Setting {
  readonly field: keyof TopicSettings;
  readonly expected: string;
  /** The value in plain units, or undefined if it is not allowed. */
  readonly parse: (text: string) => string | number | undefined;
}

function within(parse: (text: string) => number | undefined, min: number, max: number): Setting["parse"] {
  return (text) => {
    const value = parse(text);
    return value !== undefined && Number.isInteger(value) && value >= min && value <= max ? value : undefined;
  };
}

function orUnlimited(parse: (text: string) => number | undefined): Setting["parse"] {
  return (text) => (text === "-1" ? -1 : within(parse, 0, Number.MAX_SAFE_INTEGER)(text));
}

const anyDuration = within(parseDurationMs, 0, Number.MAX_SAFE_INTEGER);

function parsePolicy(text: string): string | undefined {
  const policies = [...new Set(text.split(",").map((policy) => policy.trim().toLowerCase()))].sort();
  return policies.every((policy) => policy === "compact" || policy === "delete") ? policies.join(",") : undefined;
}

const settings: ReadonlyMap<string, Setting> = new Map<string, Setting>([
  [
    "durability",
    {
      field: "durability",
      expected: "fsync or replicated",
      parse: (text) => ["fsync", "replicated"].find((choice) => choice === text.toLowerCase()),
    },
  ],
  [
    "min.insync.replicas",
    {
      field: "minInSyncReplicas",
      expected: "a whole number from 1 to the number of replicas",
      parse: (text) => (/^[1-9]\d{0,3}$/.test(text) ? Number(text) : undefined),
    },
  ],
  [
    "retention.ms",
    { field: "retentionMs", expected: "a duration such as 7d, or -1 for ever", parse: orUnlimited(parseDurationMs) },
  ],
  [
    "retention.bytes",
    { field: "retentionBytes", expected: "a size such as 10 GiB, or -1 for no limit", parse: orUnlimited(parseBytes) },
  ],
  [
    "segment.bytes",
    { field: "segmentBytes", expected: "a size from 128 B to 1 GiB", parse: within(parseBytes, 128, 1024 * MiB) },
  ],
  [
    "segment.ms",
    {
      field: "segmentMs",
      expected: "a duration such as 1h, at least 1ms",
      parse: within(parseDurationMs, 1, Number.MAX_SAFE_INTEGER),
    },
  ],
  [
    "max.message.bytes",
    {
      field: "maxBatchBytes",
      expected: "a size from 128 B to 16 MiB",
      parse: within(parseBytes, 128, largestBatchBytes),
    },
  ],
  ["cleanup.policy", { field: "cleanupPolicy", expected: "delete, compact or compact,delete", parse: parsePolicy }],
  ["delete.retention.ms", { field: "deleteRetentionMs", expected: "a duration such as 1d", parse: anyDuration }],
  ["min.compaction.lag.ms", { field: "minCompactionLagMs", expected: "a duration such as 1h", parse: anyDuration }],
  ["max.compaction.lag.ms", { field: "maxCompactionLagMs", expected: "a duration such as 7d", parse: anyDuration }],
  [
    "min.cleanable.dirty.ratio",
    {
      field: "minCleanableDirtyRatio",
      expected: "a number from 0 to 1",
      parse: (text) => (/^(\d+\.?\d*|\.\d+)(e-\d+)?$/i.test(text) && Number(text) <= 1 ? Number(text) : undefined),
    },
  ],
]);

type Configured = Pick<TopicRecord, "settings" | "replicationFactor">;

export function resolveSettings(topic: Configured): TopicSettings {
  const resolved: TopicSettings = {
    durability: "fsync",
    minInSyncReplicas: Math.floor(topic.replicationFactor / 2) + 1,
    retentionMs: 7 * dayMs,
    retentionBytes: -1,
    segmentBytes: 128 * MiB,
    segmentMs: 7 * dayMs,
    maxBatchBytes: MiB,
    cleanupPolicy: "delete",
    deleteRetentionMs: dayMs,
    minCompactionLagMs: 0,
    maxCompactionLagMs: Number.MAX_SAFE_INTEGER,
    minCleanableDirtyRatio: 0.5,
  };
  for (const [name, text] of Object.entries(topic.settings)) {
    const setting = settings.get(name);
    if (setting !== undefined) Object.assign(resolved, { [setting.field]: setting.parse(text) });
  }
  return resolved;
}

/** Every setting in force, by its public name. */
export function describeSettings(topic: Configured): Record<string, string> {
  const resolved = resolveSettings(topic);
  return Object.fromEntries([...settings].map(([name, { field }]) => [name, String(resolved[field])]));
}

export function checkSettingName(name: string): void {
  settingNamed(name);
}

/** Checks settings as people type them, and returns them in plain units. */
export function normalizeSettings(topic: Configured): Record<string, string> {
  const normalized: Record<string, string> = {};
  for (const [name, text] of Object.entries(topic.settings)) {
    const { parse, expected } = settingNamed(name);
    const value = parse(text.trim());
    if (value === undefined) {
      throw new TidemarkError("INVALID_SETTING", `${name} cannot be ${quote(text)}. It takes ${expected}.`);
    }
    normalized[name] = String(value);
  }
  const { minInSyncReplicas } = resolveSettings({ ...topic, settings: normalized });
  if (minInSyncReplicas > topic.replicationFactor) {
    throw new TidemarkError(
      "INVALID_SETTING",
      `min.insync.replicas cannot be ${minInSyncReplicas} with a replica count of ${topic.replicationFactor}: ` +
        "nothing could be committed. Lower it, or use more replicas.",
    );
  }
  return normalized;
}

function settingNamed(name: string): Setting {
  const setting = settings.get(name);
  if (setting !== undefined) return setting;
  const known = [...settings.keys()].join(", ");
  throw new TidemarkError("INVALID_SETTING", `${quote(name)} is not a topic setting. The settings are ${known}.`);
}

/** A topic that the brokers keep for themselves. Clients may read and describe it. */
export function isInternalTopic(name: string): boolean {
  return name.startsWith("__");
}

/** `action` completes "Clients cannot ... it". */
export function checkNotInternal(name: string, action: string): void {
  if (!isInternalTopic(name)) return;
  throw new TidemarkError("INVALID_TOPIC_NAME", `${quote(name)} is an internal topic. Clients cannot ${action} it.`);
}

/** The name becomes part of a folder's name and of a store key, so it may hold no separator. */
export function checkTopicName(name: string, { internal = false } = {}): void {
  const wellFormed = name.length <= maxTopicNameLength && /^(?!\.{1,2}$)[A-Za-z0-9._-]+$/.test(name);
  if (wellFormed && isInternalTopic(name) === internal) return;
  throw new TidemarkError(
    "INVALID_TOPIC_NAME",
    `${quote(name)} cannot name a topic. Use 1 to ${maxTopicNameLength} ASCII letters, digits, ".", "_" and "-"; ` +
      'the names "." and ".." and those that begin with "__" are reserved.',
  );
}

/** A user's text, made safe and short enough for a message. */
export function quote(text: string): string {
  return JSON.stringify(text.length > maxTopicNameLength ? `${text.slice(0, maxTopicNameLength)}…` : text);
}
