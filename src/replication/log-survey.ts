import type { ClusterImage, PartitionState } from "../metadata/image.js";
import type { Peers } from "../peer/peers.js";
import { rethrowBug } from "../platform/assert.js";
import { Backoff } from "../platform/backoff.js";
import { type Clock, sleep } from "../platform/clock.js";
import type { DescribedLog } from "./recovery.js";
import { describeLog } from "./replication-protocol.js";

interface Survey {
  readonly startedAtMs: number;
  readonly answers: Map<number, DescribedLog>;
  readonly asking: Set<number>;
  readonly backoff: Backoff;
}

export interface LogSurveyOptions {
  readonly clock: Clock;
  readonly peers: Peers;
  readonly image: ClusterImage;
  readonly timeoutMs: number;
  /** There is a new answer, or it is time to ask again. */
  readonly wake: () => void;
}

const maxQuestionsInFlight = 128;

/** Gathers what the replicas of leaderless partitions hold, without holding up the controller's other work. */
export class LogSurvey {
  readonly #options: LogSurveyOptions;
  /** Keyed by the state itself: any change to the partition, such as a report of damage, voids the answers. */
  readonly #surveys = new WeakMap<PartitionState, Survey>();
  #inFlight = 0;

  constructor(options: LogSurveyOptions) {
    this.#options = options;
  }

  /** Asks whoever has not answered. Returns the answers once all are in, or once the slow have had their time. */
  poll(state: PartitionState, nodeIds: readonly number[]): DescribedLog[] | undefined {
    const { clock, image, timeoutMs } = this.#options;
    const survey = this.#surveys.get(state) ?? this.#begin(state);
    const logs: DescribedLog[] = [];
    for (const nodeId of nodeIds) {
      const answer = survey.answers.get(nodeId);
      // A broker that has restarted since may no longer hold what it described.
      if (answer !== undefined && answer.brokerEpoch === image.brokers.get(nodeId)?.epoch) logs.push(answer);
      else if (!survey.asking.has(nodeId) && this.#inFlight < maxQuestionsInFlight)
        void this.#ask(state, survey, nodeId);
    }
    return logs.length === nodeIds.length || clock.nowMs() - survey.startedAtMs > timeoutMs ? logs : undefined;
  }

  #begin(state: PartitionState): Survey {
    const { clock, timeoutMs } = this.#options;
    const backoff = new Backoff({ firstMs: 5, maxMs: timeoutMs / 4 });
    const survey: Survey = { startedAtMs: clock.nowMs(), answers: new Map(), asking: new Set(), backoff };
    this.#surveys.set(state, survey);
    return survey;
  }

  async #ask({ topicId, partition, leaderEpoch }: PartitionState, survey: Survey, nodeId: number): Promise<void> {
    const { clock, peers, image, timeoutMs, wake } = this.#options;
    survey.asking.add(nodeId);
    survey.answers.delete(nodeId);
    this.#inFlight++;
    try {
      const { message } = await peers.call(nodeId, describeLog, { topicId, partition, leaderEpoch }, { timeoutMs });
      const current = message.brokerEpoch === image.brokers.get(nodeId)?.epoch;
      if (message.settled && current) survey.answers.set(nodeId, { ...message, nodeId });
    } catch (error) {
      rethrowBug(error);
    }
    this.#inFlight--;
    if (!survey.answers.has(nodeId)) await sleep(clock, survey.backoff.nextMs());
    survey.asking.delete(nodeId);
    wake();
  }
}
