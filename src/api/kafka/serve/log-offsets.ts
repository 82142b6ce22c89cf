import type { OffsetResult, PartitionTarget } from "../../../platform/broker-api.js";
import type { RequestOf, ResponseOf } from "../codec/api.js";
import { kafkaErrors } from "../error-codes.js";
import { failure } from "../failures.js";
import { type Handler, handler, type RequestContext } from "../handler.js";
import { listOffsets, offsetForLeaderEpoch } from "../messages/records.js";
import { offsetLookupErrors } from "./error-maps.js";
import { mapInTurn } from "./in-turn.js";

type Wanted = RequestOf<typeof listOffsets>["topics"][number]["partitions"][number];
type Answer = ResponseOf<typeof listOffsets>["topics"][number]["partitions"][number];

/** The times that stand for something else. */
const times = { latest: -1, earliest: -2, newest: -3 };
const firstNewestVersion = 7;
const firstNotAvailableVersion = 5;

/** The protocol has -1 for an epoch that the client does not know. */
export function knownEpoch(epoch: number): number | undefined {
  return epoch < 0 ? undefined : epoch;
}

export const logOffsetHandlers: readonly Handler[] = [
  handler(listOffsets, async ({ topics }, context) => {
    const answers = await mapInTurn(questionsIn(topics), async ([name, partitions]) => ({
      name,
      partitions: await mapInTurn(partitions, async ([partition, wanted]) =>
        wanted === "repeated"
          ? { partition, errorCode: kafkaErrors.INVALID_REQUEST }
          : listOffset(name, wanted, context),
      ),
    }));
    return { topics: answers };
  }),

  handler(offsetForLeaderEpoch, async ({ topics }, { lookups, logger }) => ({
    topics: topics.map(({ name, partitions }) => ({
      name,
      partitions: partitions.map(({ partition, currentLeaderEpoch, leaderEpoch }) => {
        try {
          const target = { topic: name, partition, leaderEpoch: knownEpoch(currentLeaderEpoch) };
          const end = lookups.endOfEpoch(target, leaderEpoch);
          return { partition, leaderEpoch: end?.epoch, endOffset: end?.endOffset };
        } catch (error) {
          return { partition, ...failure(error, offsetLookupErrors, logger) };
        }
      }),
    })),
  })),
];

/** By topic and partition. An answer could not tell two questions about one partition apart. */
function questionsIn(topics: RequestOf<typeof listOffsets>["topics"]): Map<string, Map<number, Wanted | "repeated">> {
  const questions = new Map<string, Map<number, Wanted | "repeated">>();
  for (const { name, partitions } of topics) {
    const asked = questions.get(name) ?? new Map<number, Wanted | "repeated">();
    questions.set(name, asked);
    for (const wanted of partitions) asked.set(wanted.partition, asked.has(wanted.partition) ? "repeated" : wanted);
  }
  return questions;
}

async function listOffset(topic: string, wanted: Wanted, context: RequestContext): Promise<Answer> {
  const { partition, timestamp } = wanted;
  const { version, logger } = context;
  if (timestamp < (version >= firstNewestVersion ? times.newest : times.earliest)) {
    return { partition, errorCode: kafkaErrors.UNSUPPORTED_VERSION };
  }
  try {
    const target = { topic, partition, leaderEpoch: knownEpoch(wanted.currentLeaderEpoch) };
    const found = await find(target, timestamp, context);
    return { partition, timestamp: found?.timestampMs, offset: found?.offset, leaderEpoch: found?.leaderEpoch };
  } catch (error) {
    const { errorCode } = failure(error, offsetLookupErrors, logger);
    const tooNew = errorCode === kafkaErrors.OFFSET_NOT_AVAILABLE && version < firstNotAvailableVersion;
    return { partition, errorCode: tooNew ? kafkaErrors.LEADER_NOT_AVAILABLE : errorCode };
  }
}

async function find(target: PartitionTarget, time: number, context: RequestContext): Promise<OffsetResult | undefined> {
  const { broker, lookups } = context;
  if (time === times.latest) return broker.findOffset({ ...target, at: "latest" });
  if (time === times.earliest) return broker.findOffset({ ...target, at: "earliest" });
  if (time === times.newest) return lookups.findNewest(target);
  const found = await broker.findOffset({ ...target, at: { timestampMs: Math.min(time, Number.MAX_SAFE_INTEGER) } });
  // Where no record is that recent, Kafka gives no offset rather than the log's end.
  return found.timestampMs === undefined ? undefined : found;
}
