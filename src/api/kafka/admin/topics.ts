import { quote } from "../../../metadata/topic-settings.js";
import type { CreateTopicRequest } from "../../../platform/broker-api.js";
import type { RequestOf } from "../codec/api.js";
import { zeroUuid } from "../codec/types.js";
import { handler } from "../handler.js";
import { defaultReplicas, topicEntries } from "./config-entries.js";
import { attempts, distinct, Refusal, refuseIfRepeated } from "./items.js";
import { createPartitionsApi, createTopicsApi, deleteTopicsApi } from "./messages.js";

type WantedTopic = RequestOf<typeof createTopicsApi>["topics"][number];

/** In place of a number of partitions or replicas. */
const unspecified = -1;

const maxPartitionsPerRequest = 10_000;

/** Even a dry run describes every partition, and a few bytes can ask for thousands. */
function partitionAllowance(): (partitions: number) => void {
  let left = maxPartitionsPerRequest;
  return (partitions) => {
    // The broker refuses an impossible count at no cost, and says why.
    left -= partitions >= 1 && partitions <= maxPartitionsPerRequest ? partitions : 1;
    if (left >= 0) return;
    throw new Refusal("INVALID_REQUEST", `One request covers at most ${maxPartitionsPerRequest} partitions. Split it.`);
  };
}

export const createTopics = handler(createTopicsApi, async ({ topics, timeoutMs, validateOnly }, context) => {
  const { broker } = context;
  const attempt = attempts(context, { timeoutMs });
  const spend = partitionAllowance();
  const results = distinct(topics, ({ name }) => name).map(async ({ item, repeated }) => ({
    name: item.name,
    ...(await attempt(async () => {
      refuseIfRepeated(repeated, "topic");
      const request = toCreation(item);
      spend(request.partitions ?? item.assignments.length);
      const topic = await broker.createTopic({ ...request, validateOnly });
      // A topic that was only validated has no replicas to count.
      const replicationFactor =
        topic.partitions[0]?.replicas.length ||
        (request.replicas ??
          request.assignments?.[0]?.length ??
          defaultReplicas(await broker.metadata({ topics: [] })));
      return {
        topicId: topic.id || zeroUuid,
        numPartitions: topic.partitions.length,
        replicationFactor,
        configs: topicEntries(topic, replicationFactor),
      };
    })),
  }));
  return { topics: await Promise.all(results) };
});

function toCreation({ name, numPartitions, replicationFactor, assignments, configs }: WantedTopic): CreateTopicRequest {
  const settings = Object.fromEntries(
    configs.map(({ name, value }) => {
      if (value === null) throw new Refusal("INVALID_CONFIG", `The setting ${quote(name)} has no value.`);
      return [name, value];
    }),
  );
  const partitions = numPartitions === unspecified ? undefined : numPartitions;
  const replicas = replicationFactor === unspecified ? undefined : replicationFactor;
  if (assignments.length === 0) return { name, partitions, replicas, settings };

  if (partitions !== undefined || replicas !== undefined) {
    throw new Refusal(
      "INVALID_REQUEST",
      "With assignments, the numbers of partitions and of replicas must both be -1.",
    );
  }
  const sorted = assignments.toSorted((a, b) => a.partitionIndex - b.partitionIndex);
  if (sorted.some(({ partitionIndex }, n) => partitionIndex !== n)) {
    throw new Refusal(
      "INVALID_REPLICA_ASSIGNMENT",
      `The assignments must name partitions 0 to ${sorted.length - 1}, each once.`,
    );
  }
  return { name, settings, assignments: sorted.map(({ brokerIds }) => brokerIds) };
}

export const createPartitions = handler(createPartitionsApi, async ({ topics, timeoutMs, validateOnly }, context) => {
  const attempt = attempts(context, { timeoutMs });
  const spend = partitionAllowance();
  const results = distinct(topics, ({ name }) => name).map(
    async ({ item: { name, count, assignments }, repeated }) => ({
      name,
      ...(await attempt(async () => {
        refuseIfRepeated(repeated, "topic");
        spend(count);
        const lists = assignments?.map(({ brokerIds }) => brokerIds);
        await context.broker.alterTopic({ name, partitions: count, assignments: lists, validateOnly });
        return {};
      })),
    }),
  );
  return { results: await Promise.all(results) };
});

export const deleteTopics = handler(deleteTopicsApi, async ({ topics, topicNames, timeoutMs }, context) => {
  const { broker } = context;
  const attempt = attempts(context, { timeoutMs });
  const wanted = [...topics, ...topicNames.map((name) => ({ name, topicId: zeroUuid }))];

  const responses = distinct(wanted, ({ name, topicId }) => `${topicId}/${name}`).map(async ({ item, repeated }) => ({
    ...item,
    ...(await attempt(async () => {
      refuseIfRepeated(repeated, "topic");
      if ((item.name === null) === (item.topicId === zeroUuid)) {
        throw new Refusal("INVALID_REQUEST", "Give either the topic's name or its id.");
      }
      const name = item.name ?? context.lookups.topicName(item.topicId);
      if (name === undefined) throw new Refusal("UNKNOWN_TOPIC_ID", `No topic has the id ${item.topicId}.`);
      const topicId = (await broker.metadata({ topics: [name] })).topics[0]?.id ?? zeroUuid;
      await broker.deleteTopic({ name, topicId: item.name === null ? item.topicId : undefined });
      return { name, topicId };
    })),
  }));
  return { responses: await Promise.all(responses) };
});
