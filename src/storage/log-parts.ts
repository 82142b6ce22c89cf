import type { LogContext } from "./log-context.js";
import type { LogFolder } from "./log-folder.js";
import type { LogReader } from "./log-reader.js";
import type { LogState } from "./log-state.js";
import type { LogWriter } from "./log-writer.js";
import type { ProducerHistory } from "./producer-history.js";
import type { SegmentReader } from "./segment-reader.js";
import type { LogTail } from "./tail-cache.js";

/** An open log, as truncation, retention and repair see it. Those run one at a time, and never during a checkpoint. */
export interface LogParts {
  readonly context: LogContext;
  readonly state: LogState;
  readonly folder: LogFolder;
  readonly tail: LogTail;
  readonly writer: LogWriter;
  readonly segments: SegmentReader;
  readonly reader: LogReader;
  readonly history: ProducerHistory;
}
