import { fileURLToPath } from "node:url";
import { RunningCommand } from "../../support/running-command.js";
import { startJava } from "../apache-kafka.js";
import { installed } from "../installed.js";
import {
  type Config,
  jsonLines,
  type KafkaClient,
  Member,
  onLines,
  type Read,
  succeeded,
  type Written,
} from "./client.js";
import { endWithTest } from "./end-with-test.js";

export interface GroupView {
  readonly listed: boolean;
  /** Each member's partitions. */
  readonly members: number[][];
  readonly offsets: Record<number, number>;
}

/** The admin commands, each with its fields and its result. Those about records concern partition 0. */
interface AdminCommands {
  createTopic: [{ topic: string; partitions: number; settings: Config }, null];
  describeTopic: [{ topic: string }, { leader: number; replicas: number[] }[]];
  settings: [{ topic: string }, Config];
  alterTopic: [{ topic: string; settings: Config }, null];
  growTopic: [{ topic: string; partitions: number }, null];
  deleteTopic: [{ topic: string }, null];
  deleteRecords: [{ topic: string; offset: number }, newStart: number];
  offsetAt: [{ topic: string; timestamp: number }, number];
  describeGroup: [{ group: string }, GroupView];
  deleteGroup: [{ group: string }, null];
}

interface Program {
  readonly name: string;
  readonly cooperative: Config;
  start(): RunningCommand;
}

/**
 * A client library behind a small program in its own language. The program reads one line of JSON,
 * `{command, bootstrap, config, ...fields}`. It prints a line of JSON for each `MemberEvent`, and `{result}` at its end.
 * `join` goes on until stdin closes, and `produce` waits for that before it sends the records of `later`.
 */
export class ScriptedClient implements KafkaClient {
  readonly name: string;
  readonly cooperative: Config;
  readonly setsTimestamps = true;
  readonly #program: Program;
  readonly #bootstrap: () => string;

  constructor(program: Program, bootstrap: () => string) {
    this.name = program.name;
    this.cooperative = program.cooperative;
    this.#program = program;
    this.#bootstrap = bootstrap;
  }

  async produce(topic: string, records: readonly Written[], config: Config = {}): Promise<void> {
    await succeeded(this.#start("produce", { topic, records, config }));
  }

  /** One idempotent producer writes `records`, lives through `pause`, and writes `later`. */
  async produceAround(
    topic: string,
    records: readonly Written[],
    pause: () => Promise<void>,
    later: readonly Written[],
  ) {
    const running = this.#start("produce", { topic, records, later, config: { "enable.idempotence": "true" } });
    await running.printed('"paused"');
    await pause();
    running.child.stdin.end();
    await succeeded(running);
  }

  async read(topic: string): Promise<Read[]> {
    return jsonLines(await succeeded(this.#start("read", { topic }))).flatMap(({ record }) => record ?? []);
  }

  join(group: string, topic: string, config: Config = {}): Member {
    const running = this.#start("join", { group, topic, config });
    const member = new Member(succeeded(running), () => running.child.stdin.end());
    onLines(running.child.stdout, (line) => member.hear(JSON.parse(line)));
    return member;
  }

  describeTopic(topic: string) {
    return this.admin("describeTopic", { topic });
  }

  offsetAt(topic: string, timestamp: number) {
    return this.admin("offsetAt", { topic, timestamp });
  }

  async admin<C extends keyof AdminCommands>(command: C, fields: AdminCommands[C][0]): Promise<AdminCommands[C][1]> {
    return JSON.parse(await succeeded(this.#start(command, fields))).result;
  }

  #start(command: string, fields: object): RunningCommand {
    const running = endWithTest(this.#program.start());
    running.child.stdin.write(`${JSON.stringify({ command, bootstrap: this.#bootstrap(), config: {}, ...fields })}\n`);
    return running;
  }
}

export const confluentKafka: Program = {
  name: "confluent-kafka",
  cooperative: { "partition.assignment.strategy": "cooperative-sticky" },
  start: () =>
    new RunningCommand(installed("venv/bin/python"), [
      fileURLToPath(new URL("../python/kafka_client.py", import.meta.url)),
    ]),
};

export const javaClient: Program = {
  name: "Java",
  cooperative: { "partition.assignment.strategy": "org.apache.kafka.clients.consumer.CooperativeStickyAssignor" },
  start: () => startJava("Client", [], { classPath: [installed("java-client")] }),
};

export const franzGo: Program = {
  name: "franz-go",
  // That is its default.
  cooperative: {},
  start: () => new RunningCommand(installed("go-client/client"), []),
};
