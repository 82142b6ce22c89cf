import { rethrowBug } from "../platform/assert.js";
import type { Clock } from "../platform/clock.js";
import { TidemarkError } from "../platform/errors.js";

const maxJobs = 16;

interface Job {
  outcome: { digest: number } | { error: unknown } | undefined;
  wake(): void;
}

/** Digests that may take longer than a call may: the asker calls again, under the same name, until one is done. */
export class DigestJobs {
  readonly #clock: Clock;
  readonly #jobs = new Map<string, Job>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Resolves to undefined if the job needs more than `waitMs`. */
  async poll(name: string, waitMs: number, start: () => Promise<number>): Promise<number | undefined> {
    const job = this.#jobs.get(name) ?? this.#start(name, start);
    if (job.outcome === undefined) {
      await new Promise<void>((resolve) => {
        const timer = this.#clock.after(waitMs, resolve);
        job.wake = () => {
          timer.cancel();
          resolve();
        };
      });
    }
    const { outcome } = job;
    if (outcome === undefined) return undefined;
    this.#jobs.delete(name);
    if ("error" in outcome) throw outcome.error;
    return outcome.digest;
  }

  #start(name: string, start: () => Promise<number>): Job {
    if (this.#jobs.size >= maxJobs) {
      const uncollected = [...this.#jobs].find(([, job]) => job.outcome !== undefined);
      if (uncollected === undefined) {
        throw new TidemarkError("BROKER_BUSY", `This broker is verifying ${maxJobs} compacted logs. Try again.`);
      }
      this.#jobs.delete(uncollected[0]);
    }
    const job: Job = { outcome: undefined, wake: () => {} };
    const end = (outcome: Job["outcome"]): void => {
      job.outcome = outcome;
      job.wake();
    };
    start().then(
      (digest) => end({ digest }),
      (error: unknown) => {
        end({ error });
        rethrowBug(error);
      },
    );
    this.#jobs.set(name, job);
    return job;
  }
}
