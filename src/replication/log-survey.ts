import type { ClusterImage, PartitionState } from "../metadata/image.js";
import type { Peers } from "../peer/peers.js";
import { rethrowBug } from "../platform/assert.js";
import { Backoff } from "../platform/backoff.js";
import { type Clock, sleep } from "../platform/clock.js";
import type { DescribedLog } from "./recovery.js";
import { describeLog } from "./replication-protocol.js";

interface Survey {
  readonly state: PartitionState;
  readonly startedAtMs: number;
  readonly answers: Map<number, DescribedLog>;
}

/** The questions that wait for one broker: at most one for each leaderless partition. */
interface Inquiry {
  readonly surveys: Set<Survey>;
  readonly backoff: Backoff;
}

export interface LogSurveyOptions {
  readonly clock: Clock;
  readonly peers: Peers;
  readonly image: ClusterImage;
  readonly timeoutMs: number;
  /** There are new answers, or it is time to ask again. */
  readonly wake: () => void;
}

const questionsInFlightPerBroker = 64;

/**
 * Gathers what the replicas of leaderless partitions hold, without holding up the controller's other work. It asks each
 * broker in rounds and wakes the controller once for each round, because each of its passes looks at every partition.
 */
export class LogSurvey {
  readonly #options: LogSurveyOptions;
  /** Keyed by the state itself: any change to the partition, such as a report of damage, voids the answers. */
  readonly #surveys = new WeakMap<PartitionState, Survey>();
  readonly #inquiries = new Map<number, Inquiry>();

  constructor(options: LogSurveyOptions) {
    this.#options = options;
  }

  /** Asks whoever has not answered. Returns the answers once all are in, or once the slow have had their time. */
  poll(state: PartitionState, nodeIds: readonly number[]): DescribedLog[] | undefined {
    const { clock, timeoutMs } = this.#options;
    const survey = this.#surveys.get(state) ?? { state, startedAtMs: clock.nowMs(), answers: new Map() };
    this.#surveys.set(state, survey);
    const logs: DescribedLog[] = [];
    for (const nodeId of nodeIds) {
      const answer = survey.answers.get(nodeId);
      if (this.#isCurrent(answer)) logs.push(answer);
      else this.#enqueue(survey, nodeId);
    }
    return logs.length === nodeIds.length || clock.nowMs() - survey.startedAtMs > timeoutMs ? logs : undefined;
  }

  /** A broker that has restarted since may no longer hold what it described. */
  #isCurrent(answer: DescribedLog | undefined): answer is DescribedLog {
    return answer !== undefined && answer.brokerEpoch === this.#options.image.brokers.get(answer.nodeId)?.epoch;
  }

  #enqueue(survey: Survey, nodeId: number): void {
    const { clock, timeoutMs } = this.#options;
    const inquiry = this.#inquiries.get(nodeId) ?? {
      surveys: new Set(),
      backoff: new Backoff({ firstMs: 5, maxMs: timeoutMs / 4 }),
    };
    this.#inquiries.set(nodeId, inquiry);
    if (inquiry.surveys.size === 0) clock.soon(() => void this.#round(inquiry, nodeId));
    inquiry.surveys.add(survey);
  }

  async #round({ surveys, backoff }: Inquiry, nodeId: number): Promise<void> {
    const { clock, timeoutMs, wake } = this.#options;
    const deadlineMs = clock.nowMs() + timeoutMs;
    const remaining = [...surveys].values();
    let answered = false;
    const work = async (): Promise<void> => {
      for (const survey of remaining) {
        if (clock.nowMs() < deadlineMs && (await this.#ask(survey, nodeId))) answered = true;
      }
    };
    await Promise.all(Array.from({ length: Math.min(surveys.size, questionsInFlightPerBroker) }, work));

    if (answered) backoff.reset();
    else await sleep(clock, backoff.nextMs());
    // The next pass asks again for whatever is still wanted.
    surveys.clear();
    wake();
  }

  async #ask({ state, answers }: Survey, nodeId: number): Promise<boolean> {
    const { peers, timeoutMs } = this.#options;
    const { topicId, partition, leaderEpoch } = state;
    try {
      const { message } = await peers.call(nodeId, describeLog, { topicId, partition, leaderEpoch }, { timeoutMs });
      if (message.settled) answers.set(nodeId, { ...message, nodeId });
    } catch (error) {
      rethrowBug(error);
    }
    return this.#isCurrent(answers.get(nodeId));
  }
}
