import { RunningCommand } from "../../support/running-command.js";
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

interface Envelope extends Pick<Read, "partition" | "offset" | "key"> {
  readonly ts: number;
  readonly payload: string | null;
  /** Names and values by turns. */
  readonly headers?: (string | null)[];
}

function recordOf({ partition, offset, ts, key, payload, headers = [] }: Envelope): Read {
  const pairs = headers.flatMap((name, at) => (at % 2 === 0 ? [[String(name), headers[at + 1]] as const] : []));
  return { partition, offset, timestamp: ts, key, value: payload, headers: pairs };
}

/** kcat takes all but a record's key and value as flags. */
function flagsFor({ partition, value, headers }: Written): string[] {
  return [
    ...["-p", `${partition}`],
    ...(value === null ? ["-Z"] : []),
    ...headers.flatMap(([name, text]) => ["-H", text === null ? name : `${name}=${text}`]),
  ];
}

export class Kcat implements KafkaClient {
  readonly name = "kcat";
  readonly cooperative = { "partition.assignment.strategy": "cooperative-sticky" };
  readonly setsTimestamps = false;
  readonly #bootstrap: () => string;

  constructor(bootstrap: () => string) {
    this.#bootstrap = bootstrap;
  }

  async produce(topic: string, records: readonly Written[], config: Config = {}): Promise<void> {
    const runs: { flags: string[]; input: string }[] = [];
    for (const record of records) {
      const flags = flagsFor(record);
      if (String(runs.at(-1)?.flags) !== String(flags)) runs.push({ flags, input: "" });
      // It skips an empty line. Under -Z, whatever is empty is null.
      const { key, value } = record;
      runs[runs.length - 1].input += key === null && value !== null ? `${value}\n` : `${key ?? ""}|${value ?? ""}\n`;
    }
    for (const { flags, input } of runs) {
      const running = this.#start(["-P", "-t", topic, "-K", "|", ...flags], config);
      running.child.stdin.end(input);
      await succeeded(running);
    }
  }

  async read(topic: string): Promise<Read[]> {
    return jsonLines(await succeeded(this.#start(["-C", "-t", topic, "-p", "0", "-e", "-J"]))).map(recordOf);
  }

  join(group: string, topic: string, config: Config = {}): Member {
    const running = this.#start(["-J", "-u", "-G", group, topic], { "auto.offset.reset": "earliest", ...config });
    const member = new Member(succeeded(running), () => running.child.kill("SIGTERM"));
    onLines(running.child.stdout, (line) => member.hear({ record: recordOf(JSON.parse(line)) }));
    onLines(running.child.stderr, (line) => {
      const [, verb, rest = ""] = /^% Group \S+ rebalanced.*?: (?:incremental )?(assign|revoke)(.*)/.exec(line) ?? [];
      const partitions = [...rest.matchAll(/ \[(\d+)\]/g)].map(([, number]) => Number(number));
      member.hear(verb === "assign" ? { assigned: partitions } : { revoked: partitions });
    });
    return member;
  }

  async describeTopic(topic: string) {
    const { topics } = JSON.parse(await succeeded(this.#start(["-L", "-J", "-t", topic])));
    const partitions: { leader: number; replicas: { id: number }[] }[] = topics[0].partitions;
    return partitions.map(({ leader, replicas }) => ({ leader, replicas: replicas.map(({ id }) => id) }));
  }

  async offsetAt(topic: string, timestamp: number): Promise<number> {
    return Number(/offset (-?\d+)/.exec(await succeeded(this.#start(["-Q", "-t", `${topic}:0:${timestamp}`])))?.[1]);
  }

  #start(args: readonly string[], config: Config = {}): RunningCommand {
    const settings = Object.entries(config).flatMap(([name, value]) => ["-X", `${name}=${value}`]);
    // Without a home, it cannot find the developer's own settings.
    const env = { PATH: process.env.PATH };
    return endWithTest(new RunningCommand("kcat", ["-b", this.#bootstrap(), ...settings, ...args], { env }));
  }
}
