import type { GroupConsumer } from "../../../src/client/api.js";
import type { ConsumerRecord } from "../../../src/client/records.js";
import { sleep } from "../../../src/platform/clock.js";
import type { TopicPartition } from "../../../src/platform/group-api.js";
import type { SimCluster } from "../cluster.js";
import type { SimMachine, SimPlatform } from "../sim-machine.js";
import { tolerate } from "../workload.js";
import type { MemberPlan } from "./plan.js";

export const readersGroup = "readers";

/** An application on a machine of its own, which reads with the production client and starts over when its loop ends. */
export class SimMember {
  readonly name: string;
  readonly #cluster: SimCluster;
  readonly #machine: SimMachine;
  readonly #plan: MemberPlan;
  readonly #topics: readonly string[];
  readonly #handle: (record: ConsumerRecord) => void;
  #consumer: GroupConsumer | undefined;

  constructor(
    cluster: SimCluster,
    options: { name: string; plan: MemberPlan; topics: readonly string[]; handle: (record: ConsumerRecord) => void },
  ) {
    this.name = options.name;
    this.#cluster = cluster;
    this.#machine = cluster.world.machine(options.name);
    this.#plan = options.plan;
    this.#topics = options.topics;
    this.#handle = options.handle;
  }

  get assignment(): TopicPartition[] {
    return this.#consumer?.assignment() ?? [];
  }

  /** Starts its process, or lets a paused one go on. */
  start(): void {
    if (this.#machine.process !== undefined) this.#machine.process.resume();
    else this.#run(this.#machine.boot()).catch(this.#cluster.scheduler.fail);
  }

  crash(): void {
    this.#consumer = undefined;
    this.#machine.crash();
  }

  pause(): void {
    this.#machine.process?.pause();
  }

  /** Ends the loop in good order. The next one joins again. */
  leave(): void {
    this.#machine.process?.soon(() => this.#consumer?.stop());
  }

  async #run(platform: SimPlatform): Promise<void> {
    const timeoutMs = this.#cluster.settings.failureTimeoutMs;
    const { clock, random } = platform;
    const { static: isStatic, ...options } = this.#plan;
    const identity = { group: readersGroup, clientId: this.name, instanceId: isStatic ? this.name : undefined };
    const limits = { requestTimeoutMs: 2 * timeoutMs, retryTimeoutMs: 4 * timeoutMs };
    for (; clock.alive; await sleep(clock, timeoutMs * random.scale(0.01, 1))) {
      try {
        const client = await this.#cluster.openClient(limits, platform);
        try {
          this.#consumer = client.consume(this.#topics, { ...options, ...identity, follow: true });
          for await (const record of this.#consumer) {
            if (random.chance(0.1)) await sleep(clock, timeoutMs * random.scale(0.001, 0.1));
            if (clock.alive) this.#handle(record);
          }
        } finally {
          await client.close();
        }
      } catch (error) {
        // A join that an earlier process sent may arrive late, and take a static member's place from this one.
        const fenced = isStatic ? (["MEMBER_FENCED"] as const) : [];
        if (!clock.alive) return;
        this.#cluster.trace.add(this.name, `ends with ${String(error)}`);
        tolerate(
          `Member ${this.name}`,
          error,
          "STALE_GENERATION",
          "REBALANCE_IN_PROGRESS",
          "UNKNOWN_MEMBER",
          ...fenced,
        );
      }
    }
  }
}
