import { failureTimeoutMs } from "./brokers.js";
import type { RouteFilter } from "./links.js";
import type { Fault, Strike } from "./stage.js";

export const linkFaults: Readonly<Record<string, Fault>> = {
  isolation: (strike) => cut(strike, `broker ${strike.victim}`, touching(strike.victim)),
  "one-way cut": (strike) => {
    const end = strike.random.pick(["from", "to"] as const);
    return cut(strike, `nothing gets ${end} broker ${strike.victim}`, (route) => route[end] === strike.victim);
  },
  "partial cut": (strike) => {
    const bridge = strike.victim;
    return cut(strike, `only broker ${bridge} reaches both others`, (route) => !touching(bridge)(route));
  },
  "reset connections": async ({ links, victim, random, journal, report }) => {
    const times = random.integer(1, 8);
    report(`broker ${victim}, ${times} times`);
    for (let done = 0; done < times; done++) {
      links.reset(touching(victim));
      await journal.sleep(random.scale(5, 500));
    }
  },
};

function touching(id: number): RouteFilter {
  return ({ from, to }) => from === id || to === id;
}

async function cut({ links, random, journal, report }: Strike, what: string, filter: RouteFilter): Promise<void> {
  report(what);
  const heal = links.cut(filter);
  await journal.sleep(failureTimeoutMs * random.between(0.7, 4));
  const losesHeld = random.chance(0.3);
  if (losesHeld) links.reset(filter);
  heal();
  journal.note(`the cut (${what}) heals, and what it held ${losesHeld ? "is lost" : "arrives"}`);
}
