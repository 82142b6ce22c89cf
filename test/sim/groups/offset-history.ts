import { Violation } from "../checker/violation.js";
import type { Span } from "./timeline.js";

/** A commit, or without `tag` a deletion. */
export interface OffsetWrite {
  readonly span: Span;
  readonly tag?: string | undefined;
  readonly offset?: number | undefined;
  /** From when it is known to have taken effect: its acknowledgement, or the first read that showed it. */
  certainAt: number;
  refused: boolean;
}

/** The writes to one group's offset in one partition, against which each read is held. */
export class OffsetHistory {
  readonly #label: string;
  readonly #writes: OffsetWrite[] = [{ span: { start: 0, end: 0 }, certainAt: 0, refused: false }];

  constructor(label: string) {
    this.#label = label;
  }

  write(span: Span, commit?: { tag: string; offset: number }): OffsetWrite {
    const write = { span, ...commit, certainAt: Number.POSITIVE_INFINITY, refused: false };
    this.#writes.push(write);
    return write;
  }

  acknowledged(write: OffsetWrite): void {
    write.certainAt = Math.min(write.certainAt, write.span.end);
  }

  refused(write: OffsetWrite): void {
    write.refused = true;
    if (Number.isFinite(write.certainAt)) throw this.#appeared(write);
  }

  read(span: Span, reader: string, found: { tag: string; offset: number } | undefined): void {
    const sources = this.#writes.filter(({ tag, offset }) => tag === found?.tag && offset === found?.offset);
    const [source] = sources;
    if (source === undefined) {
      const evidence = `${reader} gave ${JSON.stringify(found)} for ${this.#label}, which nobody committed there.`;
      throw new Violation("refused-commit-appeared", evidence);
    }
    if (found !== undefined && source.refused) throw this.#appeared(source);

    const successors = sources.filter(({ refused }) => !refused).map((each) => this.#successor(each, span));
    const [later] = successors;
    if (later !== undefined && !successors.includes(undefined)) {
      const evidence = `${reader} gave ${describe(source)} for ${this.#label} after ${describe(later)} had taken effect.`;
      throw new Violation("commit-lost", evidence);
    }
    if (found !== undefined) source.certainAt = Math.min(source.certainAt, span.end);
  }

  /** A write that began after `write` was answered or seen, and was certain before the read began. */
  #successor(write: OffsetWrite, read: Span): OffsetWrite | undefined {
    const over = Math.min(write.span.end, write.certainAt);
    return this.#writes.findLast(({ span, certainAt }) => span.start > over && certainAt < read.start);
  }

  #appeared(write: OffsetWrite): Violation {
    return new Violation("refused-commit-appeared", `${describe(write)} of ${this.#label} was refused, and was read.`);
  }
}

function describe({ tag, offset }: OffsetWrite): string {
  return tag === undefined ? "no offset" : `offset ${offset} (${tag})`;
}
