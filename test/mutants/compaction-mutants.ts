import type { Mutant } from "./mutant.js";

export const compactionMutants: readonly Mutant[] = [
  {
    name: "compacts-above-the-mark",
    rule: 10,
    description: "A record that is not committed replaces an earlier one of its key.",
    unitTests: "test/storage",
    edits: [
      {
        file: "src/storage/compaction-plan.ts",
        find: "const limitOffset = Math.min(highWaterMark,",
        replace: "const limitOffset = Math.min(state.endOffset,",
      },
    ],
  },
  {
    name: "tombstones-wait-for-isr-only",
    rule: 10,
    description: "A tombstone goes once the replicas in sync have compacted past it.",
    unitTests: "test/storage",
    edits: [
      {
        file: "src/replication/replica-compaction.ts",
        find: "replicas.map(async (nodeId)",
        replace: "replicas.filter((id) => this.#host.state.isr.some(({ nodeId }) => nodeId === id)).map(async (nodeId)",
      },
    ],
  },
  {
    name: "repair-stays-compacted",
    rule: 10,
    description: "A range that was repaired from a less compacted replica still counts as compacted.",
    unitTests: "test/storage",
    edits: [{ file: "src/storage/repair.ts", find: "state.compaction.refill(hole.start.offset);", replace: "" }],
  },
  {
    name: "producer-headers-dropped",
    rule: 10,
    description: "A producer's last batches become fillers like any others.",
    unitTests: "test/storage",
    edits: [
      {
        file: "src/storage/compaction-pass.ts",
        find: " && !this.#remembered.has(header.baseOffset)",
        replace: " && this.#remembered.size >= 0",
      },
    ],
  },
  {
    name: "swap-not-finished",
    rule: 10,
    description: "Recovery does not rename a swap file that the checkpoint has adopted.",
    unitTests: "test/storage",
    edits: [
      {
        file: "src/storage/recovery.ts",
        find: "await folder.finishSwap(checkpoint.swap, names);",
        replace: "await folder.finishSwap(checkpoint.swap, []);",
      },
    ],
  },
  {
    name: "append-to-swap-file",
    rule: 10,
    description: "A rewritten segment takes appends before it has its name.",
    unitTests: "test/storage",
    edits: [{ file: "src/storage/segment-draft.ts", find: "this.#segment.sealed = true;", replace: "" }],
  },
  {
    name: "cache-outlives-compaction",
    rule: 10,
    description: "The tail cache goes on serving records that compaction has removed.",
    unitTests: "test/storage",
    edits: [
      {
        file: "src/storage/segment-draft.ts",
        find: "tail.evictBelow(segment.end.offset);",
        replace: "tail.evictBelow(0);",
      },
    ],
  },
];
