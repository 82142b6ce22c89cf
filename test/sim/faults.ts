import type { Timer } from "../../src/platform/clock.js";
import { dataDir, folderOf, isSegment, isSwapFile, partitionsDir, raftDir } from "./checker/replica-files.js";
import { scanBatches } from "./checker/segments.js";
import type { SimCluster } from "./cluster.js";
import type { SimBroker } from "./sim-broker.js";
import type { DiskOperation } from "./sim-disk.js";
import type { FlowFilter } from "./sim-network.js";
import type { SimRandom } from "./sim-random.js";
import { along, around, clientsOf, hostOf } from "./traffic.js";
import type { Vandal } from "./vandal.js";

/** What a fault has to work with. */
export interface Strike {
  readonly cluster: SimCluster;
  readonly vandal: Vandal;
  readonly random: SimRandom;
  readonly victim: SimBroker;
  /** Another broker, if there is one. */
  readonly other: SimBroker;
  /** Counts the fault and puts it in the trace. A fault that cannot be afforded does not call this. */
  report(what: string): void;
  /** The fault is an outage, and `undo` ends it after a while, or when all is healed. */
  lasts(undo: () => void): void;
  /** The fault waits for its moment, and `trigger` is cancelled if that does not come soon. */
  lurks(trigger: Timer): void;
}

interface Fault {
  readonly weight: number;
  readonly needsPeers?: boolean;
  inject(strike: Strike): void;
}

function down(strike: Strike, node: SimBroker, how: "crash" | "power"): void {
  if (how === "power") strike.vandal.losePower(node);
  else node.crash();
  strike.lasts(() => node.start());
}

function mayLosePower({ vandal }: Strike, node: SimBroker): boolean {
  return vandal.canAfford(node, vandal.reachOfCacheLoss(node));
}

/** Held traffic arrives in the end, unless its connections are reset first. */
function hold(strike: Strike, what: string, filter: FlowFilter): void {
  const { network } = strike.cluster;
  const held = network.hold(filter);
  const resets = strike.random.chance(0.3);
  strike.report(what);
  strike.lasts(() => {
    if (resets) network.reset(filter);
    held.release();
  });
}

function either(a: FlowFilter, b: FlowFilter): FlowFilter {
  return (flow) => a(flow) || b(flow);
}

function someFiles(random: SimRandom): { name: string; has(operation: DiskOperation): boolean } {
  // Checkpoints and Raft make so many calls that they would draw most faults away from the records.
  if (random.chance(0.4)) return { name: "segments", has: ({ path }) => isSegment(path) };
  const folder = random.pick([dataDir, partitionsDir, raftDir]);
  return { name: folder, has: ({ path }) => path.startsWith(folder) };
}

function failNext(strike: Strike, kinds: readonly DiskOperation["kind"][]): void {
  const { victim, vandal, random } = strike;
  const files = someFiles(random);
  const trigger = victim.disk.failNext((operation) => {
    if (!kinds.includes(operation.kind) || !files.has(operation)) return false;
    const reach = vandal.reachOfCacheLoss(victim, operation.path);
    if (operation.kind === "sync") {
      if (!vandal.canAfford(victim, reach)) return false;
      vandal.excuse(victim, reach, { silent: true });
    }
    strike.report(`${operation.kind} of ${operation.path} fails on broker ${victim.nodeId}`);
    return true;
  });
  strike.lurks(trigger);
}

/** A file that the promise allows to be damaged: mostly a segment. */
function fileToDamage({ victim, vandal, random }: Strike): { path: string; bytes: Buffer } | undefined {
  const wanted = random.pick([isSegment, isSegment, (path: string) => path.startsWith(raftDir), () => true]);
  // The checker follows damage by its path, which a swap file is about to change.
  const files = [...victim.disk.files(dataDir)].filter(
    ([path, file]) => file.size > 0 && wanted(path) && !isSwapFile(path),
  );
  if (files.length === 0) return undefined;
  const newest = files.findLast(([path]) => isSegment(path));
  const [path, file] = newest !== undefined && random.chance(0.4) ? newest : random.pick(files);
  const reach = vandal.reachOfFile(victim, path);
  const isCovered = (reach.voter || reach.ledgers.length > 0) && vandal.canAfford(victim, reach);
  return isCovered ? { path, bytes: file.cached } : undefined;
}

/** Stops the victim, cleanly or not, and does `harm` if it is still down by then. */
function whileDown(strike: Strike, harm: () => void): void {
  const { victim, random } = strike;
  if (fileToDamage(strike) === undefined) return;
  if (victim.isUp && random.chance(0.7)) victim.crash();
  const { boot } = victim;
  void victim.stop().then(() => {
    if (victim.boot === boot && !victim.isUp) harm();
    strike.lasts(() => victim.start());
  });
}

export function batchStarts(bytes: Buffer): number[] {
  const starts = [0];
  for (const { sizeBytes } of scanBatches(bytes).batches.slice(0, -1)) starts.push((starts.at(-1) ?? 0) + sizeBytes);
  return starts;
}

const table = {
  crash: {
    weight: 4,
    inject(strike) {
      if (!strike.victim.isUp) return;
      strike.report(`broker ${strike.victim.nodeId} is killed`);
      down(strike, strike.victim, "crash");
    },
  },
  "power loss": {
    weight: 3,
    inject(strike) {
      if (!mayLosePower(strike, strike.victim)) return;
      strike.report(`broker ${strike.victim.nodeId} loses power`);
      down(strike, strike.victim, "power");
    },
  },
  "power loss everywhere": {
    weight: 0.7,
    inject(strike) {
      const lost = strike.random.shuffled(strike.cluster.nodes).filter((node) => {
        const how = mayLosePower(strike, node) ? "power" : "crash";
        down(strike, node, how);
        return how === "power";
      });
      strike.report(`all brokers die; [${lost.map((node) => node.nodeId)}] lose power`);
    },
  },
  "death at a disk call": {
    weight: 2,
    inject(strike) {
      const { victim, random, cluster } = strike;
      const kinds = random.pick([["sync"], ["write"], ["truncate", "remove"], ["rename", "syncDirectory"], ["open"]]);
      let skips = random.below(4);
      const trigger = victim.disk.observe(({ kind, path }) => {
        if (!kinds.includes(kind) || skips-- > 0) return;
        trigger.cancel();
        const death = cluster.scheduler.after(random.pick([0, random.scale(0.01, 5)]), () => {
          const how = random.chance(0.7) && mayLosePower(strike, victim) ? "power" : "crash";
          strike.report(
            `broker ${victim.nodeId} ${how === "power" ? "loses power" : "is killed"} at ${kind} of ${path}`,
          );
          down(strike, victim, how);
        });
        strike.lurks(death);
      });
      strike.lurks(trigger);
    },
  },
  "clean stop": {
    weight: 2,
    inject({ victim, report, lasts }) {
      if (!victim.isUp || victim.isStopping) return;
      report(`broker ${victim.nodeId} is told to stop`);
      void victim.stop().then(() => lasts(() => victim.start()));
    },
  },
  pause: {
    weight: 2,
    inject({ victim, report, lasts }) {
      const { process } = victim.machine;
      if (process === undefined || process.paused) return;
      report(`broker ${victim.nodeId} is paused`);
      process.pause();
      lasts(() => process.resume());
    },
  },
  "clock step": {
    weight: 0.5,
    inject({ victim, random, report }) {
      const deltaMs = Math.round(random.pick([-1, 1]) * random.scale(100, 3 * 86_400_000));
      report(`the wall clock of broker ${victim.nodeId} jumps by ${deltaMs} ms`);
      victim.machine.stepWallClock(deltaMs);
    },
  },
  isolation: {
    weight: 2,
    needsPeers: true,
    inject(strike) {
      const { victim, other, cluster, random } = strike;
      const group = cluster.nodes.length > 3 && random.chance(0.5) ? [victim.nodeId, other.nodeId] : [victim.nodeId];
      hold(strike, `brokers [${group}] are cut from the others`, around(group));
    },
  },
  "one-way partition": {
    weight: 1.5,
    needsPeers: true,
    inject(strike) {
      const [a, b] = [strike.victim.nodeId, strike.random.pick([strike.other.nodeId, undefined])];
      const [from, to] = strike.random.chance(0.5) ? [a, b] : [b, a];
      hold(strike, `nothing gets from ${from ?? "any broker"} to ${to ?? "any broker"}`, along({ from, to }));
    },
  },
  "partial partition": {
    weight: 1.5,
    needsPeers: true,
    inject(strike) {
      const [a, b] = [strike.victim.nodeId, strike.other.nodeId];
      hold(strike, `brokers ${a} and ${b} are cut apart`, either(along({ from: a, to: b }), along({ from: b, to: a })));
    },
  },
  "held lane": {
    weight: 3,
    needsPeers: true,
    inject(strike) {
      const { nodeId } = strike.victim;
      const lane = strike.random.pick(["bulk", "bulk", "control"] as const);
      const [which, filter] = strike.random.pick<[string, FlowFilter]>([
        ["to and from", around([nodeId], lane)],
        ["to", along({ to: nodeId, lane })],
        ["from", along({ from: nodeId, lane })],
        [`to ${strike.other.nodeId} from`, along({ from: nodeId, to: strike.other.nodeId, lane })],
      ]);
      hold(strike, `${lane} traffic ${which} broker ${nodeId} is held`, filter);
    },
  },
  "clients cut off": {
    weight: 0.7,
    inject: (strike) => hold(strike, `clients lose broker ${strike.victim.nodeId}`, clientsOf(strike.victim.nodeId)),
  },
  reset: {
    weight: 1.5,
    inject({ cluster, victim, random, report }) {
      report(`connections of broker ${victim.nodeId} are reset`);
      const host = hostOf(victim.nodeId);
      cluster.network.reset(({ from, to }) => (from === host || to === host) && random.chance(0.5));
    },
  },
  "lost answers": {
    weight: 1,
    inject({ cluster, random, report, lurks }) {
      let left = random.integer(1, 3);
      report(`the next ${left} answers to writes are lost`);
      cluster.rpc.losesAnswer = (method) => method === "produce" && left-- > 0;
      const cancel = (): void => {
        left = 0;
      };
      lurks({ cancel });
    },
  },
  "delay and reordering": {
    weight: 1,
    inject({ cluster: { network, settings }, random, report, lasts }) {
      const spikeMs = Math.round(settings.failureTimeoutMs * random.scale(0.02, 1));
      report(`some messages take up to ${spikeMs} ms`);
      network.latency = { ...network.latency, spikeChance: random.scale(0.05, 0.5), spikeMs };
      lasts(() => {
        network.latency.spikeChance = 0;
      });
    },
  },
  "slow fsync": {
    weight: 1.5,
    inject({ victim, cluster, random, report, lasts }) {
      const extraMs = Math.round(cluster.settings.failureTimeoutMs * random.scale(0.02, 0.3));
      report(`fsync takes ${extraMs} ms longer on broker ${victim.nodeId}`);
      victim.disk.latency.syncMs += extraMs;
      lasts(() => {
        victim.disk.latency.syncMs -= extraMs;
      });
    },
  },
  "stalled disk": {
    weight: 1.5,
    inject({ victim, random, report, lasts }) {
      const files = someFiles(random);
      const onlySync = random.chance(0.6);
      report(`${onlySync ? "fsync" : "every call"} stalls in ${files.name} on broker ${victim.nodeId}`);
      const stall = victim.disk.stall((operation) => files.has(operation) && (!onlySync || operation.kind === "sync"));
      lasts(() => stall.cancel());
    },
  },
  "full disk": {
    weight: 1,
    inject({ victim, random, report, lasts }) {
      const freeBytes = random.pick([0, random.below(500), random.below(8000)]);
      report(`the disk of broker ${victim.nodeId} has ${freeBytes} bytes left`);
      victim.disk.setFreeBytes(freeBytes);
      lasts(() => victim.disk.setFreeBytes(Number.POSITIVE_INFINITY));
    },
  },
  "failed fsync": { weight: 2, inject: (strike) => failNext(strike, ["sync", "syncDirectory"]) },
  "failed write": { weight: 1.5, inject: (strike) => failNext(strike, ["write", "truncate", "rename"]) },
  "flipped bit": {
    weight: 2.5,
    needsPeers: true,
    inject(strike) {
      const { victim, random } = strike;
      const file = fileToDamage(strike);
      if (file === undefined) return;
      // A batch's checksum leaves out its first 17 bytes.
      const inHeader = isSegment(file.path) && random.chance(0.3);
      const wanted = inHeader
        ? random.pick(batchStarts(file.bytes)) + random.below(17)
        : random.below(file.bytes.length);
      const position = Math.min(wanted, file.bytes.length - 1);
      strike.report(`a bit flips at byte ${position} of ${file.path} on broker ${victim.nodeId}`);
      strike.vandal.flipBit(victim, file.path, position);
      if (victim.isUp && random.chance(0.3)) down(strike, victim, "crash");
    },
  },
  "shortened file": {
    weight: 2,
    needsPeers: true,
    inject: (strike) =>
      whileDown(strike, () => {
        const { victim, random } = strike;
        const file = fileToDamage(strike);
        if (file === undefined) return;
        const sizeBytes = random.chance(0.5) ? random.pick(batchStarts(file.bytes)) : random.below(file.bytes.length);
        strike.report(
          `${file.path} shrinks from ${file.bytes.length} to ${sizeBytes} bytes on broker ${victim.nodeId}`,
        );
        strike.vandal.shorten(victim, file.path, sizeBytes);
      }),
  },
  "removed file": {
    weight: 1,
    needsPeers: true,
    inject: (strike) =>
      whileDown(strike, () => {
        const { victim, vandal, random } = strike;
        const file = fileToDamage(strike);
        if (file === undefined) return;
        const [ledger] = vandal.reachOfFile(victim, file.path).ledgers;
        const folder = ledger === undefined ? raftDir : folderOf(victim.disk, ledger);
        const path = folder !== undefined && random.chance(0.25) ? folder : file.path;
        strike.report(`${path} vanishes on broker ${victim.nodeId}`);
        vandal.destroy(victim, path);
      }),
  },
  "wiped disk": {
    weight: 2,
    needsPeers: true,
    inject({ victim, vandal, report, lasts }) {
      if (!vandal.canAfford(victim, vandal.reachOfDisk(victim))) return;
      report(`broker ${victim.nodeId} gets an empty disk`);
      vandal.wipe(victim);
      lasts(() => victim.start());
    },
  },
} satisfies Record<string, Fault>;

export type FaultKind = keyof typeof table;
export const faults: Readonly<Record<FaultKind, Fault>> = table;
export const faultKinds = Object.keys(table) as FaultKind[];
