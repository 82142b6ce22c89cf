import { isSegment, partitionsDir, raftDir } from "./checker/replica-files.js";
import type { SimCluster } from "./cluster.js";
import { batchStarts } from "./faults.js";
import type { SimBroker } from "./sim-broker.js";
import type { FlowFilter } from "./sim-network.js";
import type { SimRandom } from "./sim-random.js";
import { along, around } from "./traffic.js";
import type { Vandal } from "./vandal.js";

// Some safety rules matter only after three or four faults in the right order, which independent draws hardly ever
// give. A plot fixes that order, and leaves the victims, the means and the timing to the seed.

/** What a plot has to work with. Durations are in failure timeouts. */
export interface Stage {
  readonly cluster: SimCluster;
  readonly vandal: Vandal;
  readonly random: SimRandom;
  /** Counts the plot and puts it in the trace. */
  report(kind: string, what: string): void;
  /** `action` is dropped if all is healed first. */
  later(timeouts: number, action: () => void): void;
  /** An outage, which `undo` ends after this long, or when all is healed. */
  lasts(timeouts: number, undo: () => void): void;
  /** Makes a few bursts of writes within this time. */
  keepWriting(timeouts: number): void;
}

/** A broker misses some history. As it returns, one that knows that history is damaged, and the rest fail. */
export function stragglerReturns(stage: Stage): void {
  const { cluster, random } = stage;
  const [straggler, witness, ...rest] = random.shuffled(cluster.nodes);
  if (straggler === undefined || witness === undefined) return;
  const stragglers = [straggler, ...rest.splice(0, Math.floor(rest.length / 2))];
  const absence = random.between(0.4, 1.5);
  stage.report("straggler returns", `brokers [${stragglers.map(({ nodeId }) => nodeId)}] are away`);
  for (const node of stragglers) kill(stage, node, absence + random.scale(0.02, 0.2));
  stage.keepWriting(absence);
  stage.later(absence, () => {
    if (random.chance(0.6)) witness.crash();
    void witness.stop().then(() => {
      stage.lasts(random.scale(0.02, 1), () => witness.start());
      stage.later(0, () => {
        if (!witness.isUp) damage(stage, witness);
        cluster.trace.add("FAULT", `brokers [${rest.map(({ nodeId }) => nodeId)}] are killed`);
        for (const node of rest) kill(stage, node, random.between(0.5, 3));
        stage.keepWriting(2);
      });
    });
  });
}

/** A leader dies while one follower has more than another, and the survivors are slow to find each other. */
export function unevenFailover(stage: Stage): void {
  const { cluster, random } = stage;
  const candidates = cluster.metadata.partitions.filter(({ leader, isr }) => leader > 0 && isr.length > 2);
  if (candidates.length === 0) return;
  const { leader, isr } = random.pick(candidates);
  const [ahead, ...behind] = random.shuffled(isr.map(({ nodeId }) => nodeId).filter((nodeId) => nodeId !== leader));
  const head = random.scale(0.03, 0.3);
  const apart = head + random.between(0.2, 0.6);
  stage.report("uneven failover", `broker ${leader} reaches only broker ${ahead}, and is then killed`);
  for (const to of behind) {
    hold(stage, along({ from: leader, to, lane: "bulk" }), apart);
    hold(stage, along({ from: ahead, to, lane: "bulk" }), apart);
  }
  stage.keepWriting(head);
  stage.later(head, () => {
    cluster.network.reset(around([leader], "bulk"));
    kill(stage, cluster.node(leader), random.scale(0.1, 2));
    stage.keepWriting(apart - head);
  });
}

/** A replica falls behind just as it is admitted to the ISR, and the leader is slow to hear of the admission. */
export function lateAdmission(stage: Stage, { leader, joiner }: { leader: number; joiner: number }): void {
  const delay = stage.random.between(0.3, 0.8);
  stage.report("late admission", `broker ${leader} hears late that broker ${joiner} joined, and cannot feed it`);
  hold(stage, along({ to: leader, lane: "control" }), delay);
  hold(stage, along({ from: leader, to: joiner, lane: "bulk" }), delay);
  stage.keepWriting(delay / 2);
}

function hold(stage: Stage, filter: FlowFilter, timeouts: number): void {
  const held = stage.cluster.network.hold(filter);
  stage.lasts(timeouts, () => held.release());
}

function kill(stage: Stage, node: SimBroker, timeouts: number): void {
  node.crash();
  stage.lasts(timeouts, () => node.start());
}

/** Takes the newest of what a stopped broker knows, as far as the promise allows. */
function damage({ cluster, vandal, random }: Stage, node: SimBroker): void {
  const note = (what: string): void => cluster.trace.add("FAULT", `${what} on broker ${node.nodeId}`);
  if (random.chance(0.3) && vandal.canAfford(node, vandal.reachOfDisk(node))) {
    note("the disk is wiped");
    vandal.wipe(node);
    return;
  }
  const files = new Map([...node.disk.files(partitionsDir), ...node.disk.files(raftDir)]);
  const newestSegment = [...files.keys()].sort().findLast(isSegment);
  for (const path of [`${raftDir}/log`, newestSegment ?? ""]) {
    const bytes = files.get(path)?.cached;
    if (bytes === undefined || bytes.length === 0 || !random.chance(0.6)) continue;
    const reach = vandal.reachOfFile(node, path);
    if ((!reach.voter && reach.ledgers.length === 0) || !vandal.canAfford(node, reach)) continue;
    const sizeBytes = isSegment(path) ? random.pick(batchStarts(bytes)) : random.below(bytes.length);
    note(`${path} shrinks from ${bytes.length} to ${sizeBytes} bytes`);
    vandal.shorten(node, path, sizeBytes);
  }
}
