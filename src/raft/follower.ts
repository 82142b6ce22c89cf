import type { RaftLog } from "./log.js";
import type { Append, Chunk, Receipt } from "./types.js";

/** Takes what one leader sends in one term into the log. */
export class Follower {
  readonly leader: number;
  readonly #log: RaftLog;
  readonly #maxSnapshotBytes: number;
  #incoming: { readonly index: number; readonly parts: Buffer[]; bytes: number } | undefined;

  constructor(options: { leader: number; log: RaftLog; maxSnapshotBytes: number }) {
    this.leader = options.leader;
    this.#log = options.log;
    this.#maxSnapshotBytes = options.maxSnapshotBytes;
  }

  /** Returns the index up to which the log is now known to equal the leader's, or else what to tell the leader. */
  receive(body: Append | Chunk): number | Receipt {
    return body.kind === "append" ? this.#append(body) : this.#chunk(body);
  }

  #append({ previous, entries, commitIndex }: Append): number | Receipt {
    const log = this.#log;
    if (!log.holds(previous)) {
      // What is committed surely matches, so the search for common ground takes two rounds at most.
      const retryAfterIndex = previous.index > log.lastIndex ? log.lastIndex : log.commitIndex;
      return { kind: "refused", index: previous.index, retryAfterIndex };
    }
    // Only a conflict cuts the log: a delayed, shorter append must not undo what a later one was told is held.
    for (const entry of entries) if (!log.holds(entry)) log.put(entry);
    const matchIndex = previous.index + entries.length;
    // Entries past this append may be left from another leader.
    log.commitTo(Math.min(commitIndex, matchIndex));
    return matchIndex;
  }

  #chunk({ last, membership, totalBytes, startByte, data }: Chunk): number | Receipt {
    if (this.#log.holds(last)) {
      this.#incoming = undefined;
      this.#log.commitTo(last.index);
      return last.index;
    }
    if (this.#incoming?.index !== last.index) this.#incoming = { index: last.index, parts: [], bytes: 0 };
    const incoming = this.#incoming;
    if (startByte === incoming.bytes && startByte + data.length <= Math.min(totalBytes, this.#maxSnapshotBytes)) {
      incoming.parts.push(data);
      incoming.bytes += data.length;
    }
    if (incoming.bytes < totalBytes) return { kind: "chunkReceived", index: last.index, receivedBytes: incoming.bytes };

    this.#incoming = undefined;
    this.#log.install({ last, membership, data: Buffer.concat(incoming.parts) });
    return last.index;
  }
}
