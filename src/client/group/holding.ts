import type { TopicPartition } from "../../platform/group-api.js";
import type { Topic } from "../cluster-view.js";
import type { Cursor } from "../cursor.js";

/** A position, as it is committed. */
export interface Mark {
  readonly offset: number;
  readonly lastEpoch: number | undefined;
}

/** One partition, from its assignment to a member until the member lets go of it. */
export class Holding implements TopicPartition {
  readonly topic: string;
  readonly partition: number;
  readonly source: Topic;
  /** Aborts when no more of its records are to be handed out. */
  readonly reading: AbortController = new AbortController();
  /** Set once the member knows where to start. */
  cursor: Cursor | undefined;
  /** The position after the last record that the loop's body has finished with. -1 until the start is known. */
  finishedOffset = -1;
  finishedEpoch: number | undefined;
  /** What the coordinator should have, and what it is known to have. */
  wanted: Mark | undefined;
  committed: Mark | undefined;
  /** Nothing more may be committed for it. */
  released = false;

  constructor(source: Topic, partition: number) {
    this.source = source;
    this.topic = source.info.name;
    this.partition = partition;
  }

  get name(): TopicPartition {
    return { topic: this.topic, partition: this.partition };
  }

  /** A commit never goes back by itself. */
  want(mark: Mark): void {
    if (mark.offset > (this.wanted?.offset ?? -1)) this.wanted = mark;
  }

  wantFinished(): void {
    this.want({ offset: this.finishedOffset, lastEpoch: this.finishedEpoch });
  }

  /** Reading starts here, or goes on here, whatever was committed before. */
  moveTo({ offset, lastEpoch }: Mark): void {
    this.finishedOffset = offset;
    this.finishedEpoch = lastEpoch;
    this.wanted = this.committed = undefined;
  }
}
