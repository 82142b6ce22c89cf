import { assert } from "../platform/assert.js";
import type { PartitionId } from "./log.js";

export const checkpointName = "checkpoint";

/** The files of a partition that are named for an offset, or a swap file for its serial. docs/storage.md says what each holds. */
export type FileKind = "log" | "index" | "producers" | "start" | "expired" | "swap";

export function fileName(kind: FileKind, offset: number): string {
  return `${String(offset).padStart(20, "0")}.${kind}`;
}

export function parseFileName(name: string): { kind: FileKind; offset: number } | undefined {
  const match = /^(\d{20})\.(log|index|producers|start|expired|swap)$/.exec(name);
  return match === null ? undefined : { kind: match[2] as FileKind, offset: Number(match[1]) };
}

/** The offsets of the files of one kind, ascending. */
export function offsetsOf(kind: FileKind, names: readonly string[]): number[] {
  const files = names.map(parseFileName);
  return files.flatMap((file) => (file?.kind === kind ? [file.offset] : [])).sort((a, b) => a - b);
}

/** At most 244 characters, which leaves room for a suffix within the usual limit of 255. */
export function folderName(id: PartitionId): string {
  const name = `${id.topic}-${id.partition}-${id.topicId}`;
  const parsed = parseFolderName(name);
  assert(parsed?.topic === id.topic && parsed.topicId === id.topicId, `${JSON.stringify(id)} cannot name a folder`);
  return name;
}

export function parseFolderName(name: string): PartitionId | undefined {
  const [, topic, partition, topicId] = /^([A-Za-z0-9._-]{1,200})-(0|[1-9]\d{0,9})-([0-9a-f]{32})$/.exec(name) ?? [];
  if (topic === undefined || topicId === undefined) return undefined;
  return { topicId, topic, partition: Number(partition) };
}
