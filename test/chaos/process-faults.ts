import { failureTimeoutMs } from "./brokers.js";
import type { Fault, Strike } from "./stage.js";

export const processFaults: Readonly<Record<string, Fault>> = {
  "kill -9 of a leader": (strike) => {
    const partitions = strike.oracle.latest?.topics.flatMap((topic) => topic.partitions) ?? [];
    return kill(strike, [strike.random.pick(partitions).leader ?? strike.victim]);
  },
  "kill -9 of the controller": (strike) => kill(strike, [strike.oracle.controller ?? strike.victim]),
  "kill -9 of all brokers": (strike) => kill(strike, strike.brokers.cluster.ids),
  SIGSTOP: ({ brokers, victim, random, journal, report }) =>
    brokers.exclusively([victim], async () => {
      report(`broker ${victim}`);
      await brokers.cluster.kill(victim, "SIGSTOP");
      await journal.sleep(failureTimeoutMs * random.between(0.5, 3));
      await brokers.cluster.kill(victim, "SIGCONT");
      journal.note(`broker ${victim} continues`);
    }),
  "rolling restart": async ({ brokers, random, journal, report }) => {
    const order = random.shuffled(brokers.cluster.ids);
    report(`brokers ${order}`);
    for (const id of order) {
      await brokers.exclusively([id], async () => {
        journal.note(`broker ${id} gets SIGTERM`);
        await brokers.end(id, "SIGTERM");
        await brokers.start(id);
      });
      while ((await brokers.whyNotReady(id)) !== undefined) await journal.sleep(100);
    }
  },
};

function kill({ brokers, random, journal, report }: Strike, ids: readonly number[]): Promise<void> {
  return brokers.exclusively(ids, async () => {
    report(`broker ${ids}`);
    const bounce = async (id: number): Promise<void> => {
      await brokers.end(id, "SIGKILL");
      await journal.sleep(failureTimeoutMs * random.scale(0.01, 2));
      await brokers.start(id);
    };
    await Promise.all(ids.map(bounce));
  });
}
