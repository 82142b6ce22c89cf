import { type Method, peerCodecs } from "../peer/method.js";
import { rethrowBug } from "../platform/assert.js";
import type { EpochRequest__Output as EpochRequest } from "../proto/generated/tidemark/peer/v1/EpochRequest.js";
import type { EpochResponse__Output as EpochResponse } from "../proto/generated/tidemark/peer/v1/EpochResponse.js";
import type { Route, Serving } from "./routing.js";

// How a leader finds out whether it has been deposed, before it gives an answer that only the true leader may give.

const codec = peerCodecs("groups.proto");

const knownEpoch: Method<EpochRequest, EpochResponse> = {
  id: 60,
  lane: "control",
  request: codec("EpochRequest"),
  response: codec("EpochResponse"),
};

/** The image must hold this broker's registration, or it could vouch for an epoch whose end it knew before a restart. */
export function answerEpochChecks({ peers, image }: Serving): void {
  peers.onCall(knownEpoch, ({ message }) => ({
    message: { leaderEpoch: image.partition(message)?.leaderEpoch ?? -1 },
  }));
}

/**
 * A later leader commits nothing without `minInSyncReplicas` replicas that know its epoch. So it has not, if more than
 * all the others have heard of none. This needs no disk and no controller.
 */
export function confirmEpoch(state: Route["leader"]["state"], { nodeId, peers, settings }: Serving): Promise<boolean> {
  const { topicId, partition, leaderEpoch, replicas, minInSyncReplicas } = state;
  const others = replicas.filter((id) => id !== nodeId);
  const needed = replicas.length - minInSyncReplicas;
  if (needed <= 0) return Promise.resolve(true);
  return new Promise((resolve) => {
    let vouched = 0;
    const ask = async (id: number): Promise<void> => {
      const options = { timeoutMs: settings.failureTimeoutMs / 2 };
      const { message } = await peers.call(id, knownEpoch, { topicId, partition }, options);
      if (message.leaderEpoch <= leaderEpoch && ++vouched >= needed) resolve(true);
    };
    void Promise.all(others.map((id) => ask(id).catch(rethrowBug))).then(() => resolve(false));
  });
}
