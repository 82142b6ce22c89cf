export interface Deliberate {
  readonly what: string;
  /** Each must match at least one line of the comparison. */
  readonly lines: readonly RegExp[];
}

/** Matches the lines of an API for these labels, whose path ends in `field`. Every argument is a pattern. */
function line(api: string, label: string, field: string, kafka: string | number, tidemark: string | number): RegExp {
  return new RegExp(`^(${api}) v\\d+, (${label}): (.*\\.)?(${field}): Kafka (${kafka}), Tidemark (${tidemark})$`);
}

function code(api: string, label: string, kafka: string | number, tidemark: number): RegExp {
  return line(api, label, "errorCode", kafka, tidemark);
}

/** In the two answers that list a topic's settings. */
function setting(name: string, field: string, kafka: string | number, tidemark: string | number): RegExp {
  return line("CreateTopics|DescribeConfigs", ".*", `configs\\[${name}\\]${field}`, kafka, tidemark);
}

const settingsOnlyInKafka = [
  "compression.(gzip|lz4|zstd).level",
  "errors.deadletterqueue.group.enable",
  "flush.(messages|ms)",
  "index.interval.bytes",
  "max.decompressed.message.bytes",
  "remote.copy.lag.(bytes|ms)",
  "segment.index.bytes",
];
const settingsOnlyHere = ["durability", "message.downconversion.enable", "message.timestamp.difference.max.ms"];

/** docs/kafka.md gives these to users. */
export const deliberate: readonly Deliberate[] = [
  {
    what: "OffsetCommit 1, which Kafka 4 dropped, is still served.",
    lines: [/^OffsetCommit versions: Kafka 2 to \d+, Tidemark 1 to 8$/],
  },
  {
    what: "A client's software name is never used, and so not checked.",
    lines: [code("ApiVersions", "bad software name", 42, 0)],
  },
  {
    what: "Produce 0 to 2 are refused with an error code, where Kafka hangs up.",
    lines: [code("Produce", "too old", '"hangs up"', 35)],
  },
  {
    what: "Transactions are refused with an error that clients do not retry.",
    lines: [
      code("InitProducerId", "transactional", "0|14|15|16|51", 53),
      code("FindCoordinator", "a transaction", "0|15", 53),
      code("FindCoordinator", "a transaction", "0|15", 105),
    ],
  },
  {
    what: "There are no ACLs, so authorized operations are never worked out.",
    lines: ["Metadata", "DescribeGroups", "DescribeCluster"].map((api) =>
      line(api, "with operations", "\\w*[aA]uthorizedOperations", "\\d+", -(2 ** 31)),
    ),
  },
  {
    what: "A producer that a partition does not know must begin at sequence 0, since its earlier batches may be lost.",
    lines: [code("Produce", "a new producer that does not start at 0", 0, 59)],
  },
  {
    what: "The answer to a repeated batch has no append time, like the first. Kafka gives the batch's own timestamp.",
    lines: [line("Produce", "the (fifth )?last again", "logAppendTimeMs", "\\d+", -1)],
  },
  {
    what: "A batch's base offset is overwritten whatever it was, and its timestamps may lie in the future.",
    lines: [code("Produce", "base offset 7", 87, 0), code("Produce", "stamped next year", 32, 0)],
  },
  {
    what: "A refused batch always gets a named error and the log's start, and never a list of its bad records.",
    lines: [
      code("Produce", "unknown codec", -1, 87),
      line(
        "Produce",
        "internal topic|too large|flipped bit|cut short|two batches|no bytes|magic 1",
        "logStartOffset",
        -1,
        0,
      ),
      line("Produce", "no key for a compacted topic", "recordErrors\\[0\\]", "present", "absent"),
    ],
  },
  {
    what: "There are no fetch sessions, and a fetch returns only whole batches.",
    lines: [
      line("Fetch", "a new session", "sessionId", '"given"', '"none"'),
      line("Fetch", "a limit inside the second batch", "records\\[0\\]", "0x\\w{200}", "0x\\w{174}"),
    ],
  },
  {
    what: "A reader from a later epoch is told to try again, not to reset its offset: the broker may be the stale one.",
    lines: [code("Fetch", "a later history", 1, 75)],
  },
  {
    what: "The search for the newest timestamp does not find a deleted record.",
    lines: ["timestamp", "offset", "leaderEpoch"].map((field) =>
      line("DeleteRecords", "up to the mark, newest", field, "\\d+", -1),
    ),
  },
  {
    what: "An empty group id is refused everywhere.",
    lines: [
      code("FindCoordinator", "an empty id", 0, 24),
      code("DescribeGroups", "an empty id", 0, 24),
      code("DeleteGroups", "an empty id", 69, 24),
      code("OffsetCommit", "an empty group id", 0, 24),
    ],
  },
  {
    what: 'A topic\'s name has at most 200 characters and does not begin with "__". Names may differ in only "." and "_".',
    lines: [
      code("CreateTopics", "name of 249 letters", 0, 17),
      code("CreateTopics", "name with two underscores", 0, 17),
      code("CreateTopics", "name that differs in a dot", 17, 0),
    ],
  },
  {
    what: "A topic that is only validated gets no id.",
    lines: [line("CreateTopics", "dry run", "topicId", '"\\*"', '"0{32}"')],
  },
  {
    what: "A setting that would not be honoured, or with which nothing could be committed, is refused.",
    lines: [
      code("CreateTopics", "min.insync.replicas=2", 0, 40),
      code("CreateTopics", "compression.type=gzip", 0, 40),
      code("CreateTopics", "message.timestamp.type=LogAppendTime", 0, 40),
      code("IncrementalAlterConfigs", "subtract all", 0, 40),
      code("IncrementalAlterConfigs", "unset unknown", 0, 40),
    ],
  },
  {
    what: "A topic has other settings, and some have other defaults.",
    lines: [
      ...settingsOnlyInKafka.map((name) => setting(name, "", "present", "absent")),
      ...settingsOnlyHere.map((name) => setting(name, "", "absent", "present")),
      setting("file.delete.delay.ms", ".value", '"60000"', '"0"'),
      setting("max.message.bytes", ".value", '"1048588"', '"1048576"'),
      setting("message.timestamp.after.max.ms", ".value", '"3600000"', '"9223372036854775807"'),
      setting("segment.bytes", ".value", '"1073741824"', '"134217728"'),
      setting("min.insync.replicas", ".configSource", 3, 5),
    ],
  },
  {
    what: "A broker's settings cannot be changed while it runs.",
    lines: [code("IncrementalAlterConfigs", "a broker", 0, 42)],
  },
];
