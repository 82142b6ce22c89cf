import { hasCode } from "../../src/platform/errors.js";
import { Violation } from "../sim/checker/violation.js";
import type { SimRandom } from "../sim/sim-random.js";
import { Nemesis } from "./nemesis.js";
import { awaitRecovery } from "./recovery.js";
import type { Stage } from "./stage.js";
import { targetsOf, topicsOfRound } from "./topics.js";
import { expectPassing, Workload } from "./workload.js";

const roundSeconds = 150;
const maxStepSeconds = 180;

/**
 * Plays a run as rounds on one cluster. Each has topics of its own, which it reads back in full and deletes, so that
 * neither the checker's memory nor the disks grow with the length of the run.
 */
export class Rounds {
  readonly nemesis: Nemesis;
  readonly #stage: Stage;
  readonly #random: SimRandom;
  readonly #finished = { acknowledged: 0, read: 0 };
  #workload: Workload | undefined;

  constructor(stage: Stage, random: SimRandom) {
    this.#stage = stage;
    this.#random = random;
    this.nemesis = new Nemesis(stage, random.fork("nemesis"));
  }

  get records(): { acknowledged: number; read: number } {
    const history = this.#workload?.history;
    return {
      acknowledged: this.#finished.acknowledged + (history?.acknowledgedCount ?? 0),
      read: this.#finished.read + (history?.readCount ?? 0),
    };
  }

  async play(seconds: number): Promise<void> {
    const { journal } = this.#stage;
    const endSeconds = journal.seconds + seconds;
    for (let round = 1; round === 1 || journal.seconds < endSeconds; round++) {
      await this.#round(round, Math.min(endSeconds, journal.seconds + roundSeconds));
      const { acknowledged } = this.records;
      const progress = `${this.nemesis.episodes} episodes and ${acknowledged} acknowledged records so far`;
      console.log(`Round ${round} holds at ${Math.round(journal.seconds)} s: ${progress}.`);
    }
  }

  async #round(round: number, endSeconds: number): Promise<void> {
    const stage = this.#stage;
    const { journal, oracle, client } = stage;
    const topics = topicsOfRound(round);
    const targets = topics.flatMap(targetsOf);
    for (const { log, ledger } of targets) oracle.ledgers.set(log, ledger);
    for (const { name, ...options } of topics) {
      await this.#insist(`Creating ${name}`, "TOPIC_EXISTS", () => client.admin.createTopic(name, options));
    }

    const workload = new Workload(stage, targets, this.#random.fork(`workload/${round}`));
    this.#workload = workload;
    const recover = async (): Promise<void> => {
      await this.#bounded("The recovery", awaitRecovery(stage, workload));
      journal.note("the cluster is whole");
    };
    await recover();
    do {
      await this.#bounded("An episode of faults", this.nemesis.episode());
      await recover();
    } while (journal.seconds < endSeconds || !this.nemesis.hasTriedEveryKind);
    await this.#bounded("Reading the logs back", workload.finish());

    Object.assign(this.#finished, this.records);
    this.#workload = undefined;
    oracle.ledgers.clear();
    for (const { name } of topics) {
      await this.#insist(`Deleting ${name}`, "TOPIC_NOT_FOUND", () => client.admin.deleteTopic(name));
    }
  }

  /** A busy machine can cost a controller its place with no fault injected. `done` is the echo of a lost success. */
  #insist(what: string, done: "TOPIC_EXISTS" | "TOPIC_NOT_FOUND", change: () => Promise<unknown>): Promise<void> {
    const attempts = async (): Promise<void> => {
      for (let attempt = 1; ; attempt++, await this.#stage.journal.sleep(200)) {
        try {
          await change();
          return;
        } catch (error) {
          if (attempt > 1 && hasCode(error, done)) return;
          expectPassing(what, error, "NOT_ENOUGH_BROKERS");
        }
      }
    };
    return this.#bounded(what, attempts());
  }

  #bounded(what: string, step: Promise<void>): Promise<void> {
    const giveUp = (): void =>
      this.#stage.journal.fail(new Violation("no-progress", `${what} took over ${maxStepSeconds} s.`));
    const timer = setTimeout(giveUp, maxStepSeconds * 1000);
    return step.finally(() => clearTimeout(timer));
  }
}
