import type { Peers, Received } from "../peer/peers.js";
import type { Timer } from "../platform/clock.js";
import type { Logger } from "../platform/logger.js";
import type { Platform } from "../platform/platform.js";
import { Applier, type StateMachine } from "./applier.js";
import { ClusterSearch } from "./cluster-search.js";
import { type Proposal, RaftCore } from "./core.js";
import { type Hello, nodeIdsOf } from "./founding.js";
import { ticksPerFailureTimeout } from "./limits.js";
import { type Envelope, helloNotice, raftNotice, welcomeNotice } from "./protocol.js";
import { type Recovered, recover } from "./recovery.js";
import { RaftStorage } from "./storage.js";
import { type Cluster, type DurableState, initialState, type Member, type Role } from "./types.js";
import { Writer } from "./writer.js";

export interface RaftOptions {
  readonly platform: Pick<Platform, "clock" | "random" | "disk">;
  readonly logger: Logger;
  readonly peers: Peers;
  readonly nodeId: number;
  /** The node ids of the whole cluster, this one included. */
  readonly members: readonly number[];
  readonly directory: string;
  readonly failureTimeoutMs: number;
  readonly snapshotEntries: number;
}

export interface RaftOwner extends StateMachine {
  /** Called before and after entries are applied, whenever the leader or the role may have changed. */
  observe(): void;
  /** The node has stopped, and must be restarted from its disk. */
  failed(error: Error): void;
}

export interface RaftStatus {
  readonly term: number;
  readonly role: Role;
  readonly leader: number | undefined;
  readonly commitIndex: number;
  readonly appliedIndex: number;
  /** A node that replaces its disk is in both lists for a moment: the old disk votes, the new one learns. */
  readonly voters: number[];
  readonly learners: number[];
  /** The voters that were last heard from another disk than the one that has the vote. */
  readonly replaced: number[];
  /** The log has lost entries, and no leader has restored them yet. */
  readonly repairing: boolean;
}

interface Running {
  readonly cluster: Cluster;
  readonly core: RaftCore;
  /** Undefined until the owner is prepared. */
  applier?: Applier;
  isPreparing?: boolean;
}

/** Connects the core to the clock, the disk, the peers and a state machine. */
export class RaftNode {
  readonly #options: RaftOptions;
  readonly #owner: RaftOwner;
  readonly #self: Member;
  readonly #tickMs: number;
  readonly #writer: Writer;
  readonly #foreignPeers = new Set<number>();
  readonly #heardDisks = new Map<number, string>();
  #search: ClusterSearch | undefined;
  #running: Running | undefined;
  #tickTimer: Timer | undefined;
  #retryTimer: Timer | undefined;
  #lastLogged: readonly unknown[] = [];
  #isStanding = true;
  #isWorkScheduled = false;
  #isStopped = false;

  /** Reads the disk. The function returned starts the node, which calls its owner only later. */
  static async load(options: RaftOptions): Promise<(owner: RaftOwner) => RaftNode> {
    const recovered = await recover({ ...options, disk: options.platform.disk, random: options.platform.random });
    return (owner) => new RaftNode(options, recovered, owner);
  }

  private constructor(options: RaftOptions, recovered: Recovered, owner: RaftOwner) {
    const { platform, logger, peers, directory } = options;
    this.#options = options;
    this.#owner = owner;
    this.#self = recovered.self;
    this.#heardDisks.set(this.#self.nodeId, this.#self.diskId);
    this.#tickMs = options.failureTimeoutMs / ticksPerFailureTimeout;
    this.#writer = new Writer({
      storage: new RaftStorage(platform.disk, directory, recovered),
      clock: platform.clock,
      logger,
      directory,
      retryMs: this.#tickMs,
      onFatal: (error) => this.#fail(error),
    });

    peers.onNotice(raftNotice, (received) => this.#handle(() => this.#receive(received)));
    peers.onNotice(helloNotice, (received) => this.#handle(() => this.#receiveHello(received)));
    peers.onNotice(welcomeNotice, ({ from, message }) =>
      this.#handle(() => this.#search?.receiveWelcome(from, message)),
    );
    peers.onGone((nodeId) => this.#handle(() => this.#running?.core.peerGone(nodeId)));

    if (recovered.cluster) this.#saveAndRun(recovered.cluster, recovered.state);
    else this.#writer.save(undefined, recovered.state, () => this.#searchForCluster());
  }

  get leader(): number | undefined {
    return this.#isStopped ? undefined : this.#running?.core.leader;
  }

  /** The term, if this node leads it and has applied an entry of it, and so all that earlier leaders committed. */
  get establishedTerm(): number | undefined {
    if (!this.#running || this.leader !== this.#self.nodeId) return undefined;
    const { core, applier } = this.#running;
    return applier?.appliedTerm === core.term ? core.term : undefined;
  }

  get isTransferring(): boolean {
    return this.#running?.core.isTransferring === true;
  }

  status(): RaftStatus {
    const core = this.#running?.core;
    const voters = core?.log.membership.voters ?? [];
    // An empty log knows only the founders' disks, which may have been replaced in good order long ago.
    const isReplaced = ({ nodeId, diskId }: Member): boolean =>
      (nodeId === this.#self.nodeId || core?.log.last.index !== 0) &&
      (this.#heardDisks.get(nodeId) ?? diskId) !== diskId;
    return {
      term: core?.term ?? 0,
      role: core?.role ?? "joining",
      leader: this.leader,
      commitIndex: core?.log.commitIndex ?? 0,
      appliedIndex: core?.log.appliedIndex ?? 0,
      voters: nodeIdsOf(voters),
      learners: nodeIdsOf(core?.log.membership.learners ?? []),
      replaced: nodeIdsOf(voters.filter(isReplaced)),
      repairing: core?.isRepairing ?? false,
    };
  }

  propose(command: Buffer): Proposal {
    if (!this.#running || this.#isStopped) return "not-leader";
    this.#scheduleWork();
    return this.#running.core.propose(command);
  }

  setStanding(isStanding: boolean): void {
    this.#isStanding = isStanding;
    this.#running?.core.setStanding(isStanding);
    this.#scheduleWork();
  }

  async close(): Promise<void> {
    this.#stop();
    await this.#writer.close();
  }

  #searchForCluster(): void {
    const { platform, logger, peers, members } = this.#options;
    this.#search = new ClusterSearch({
      self: this.#self,
      nodeIds: members,
      clock: platform.clock,
      random: platform.random,
      logger,
      peers,
      maxHelloDelayMs: this.#tickMs,
      onFound: (cluster) => {
        this.#search = undefined;
        this.#saveAndRun(cluster, initialState(cluster.founders));
      },
    });
    this.#search.start();
  }

  #saveAndRun(cluster: Cluster, state: DurableState): void {
    const { random } = this.#options.platform;
    this.#writer.save(cluster, state, () => {
      const core = new RaftCore({ self: this.#self, random, state });
      core.setStanding(this.#isStanding);
      this.#running = { cluster, core };
      // Nodes that start together must not tick together, or their few choices of timeout would often tie.
      this.#tickAfter(this.#tickMs * random.fraction(), core);
      this.#work(this.#running);
    });
  }

  /** One tick per timer, however late it fires: a pause of this process is not the leader's silence. */
  #tickAfter(delayMs: number, core: RaftCore): void {
    this.#tickTimer = this.#options.platform.clock.after(delayMs, () => {
      this.#tickAfter(this.#tickMs, core);
      this.#handle(() => {
        this.#checkLeaderGone(core);
        core.tick();
      });
    });
  }

  /** `onGone` fires once, and the leader's last messages may arrive after it. */
  #checkLeaderGone(core: RaftCore): void {
    if (core.leader !== undefined && this.#options.peers.isGone(core.leader)) core.peerGone(core.leader);
  }

  #receive({ from, message }: Received<Envelope>): void {
    const { nodeId } = this.#self;
    if (from === nodeId || !this.#options.members.includes(from)) return;
    if (!this.#running) {
      this.#search?.greet(from);
      return;
    }
    const { cluster, core } = this.#running;
    const { clusterId, fromDiskId, toDiskId, term, body } = message;
    if (clusterId === cluster.id) {
      this.#heardDisks.set(from, fromDiskId);
      if (body.kind === "preVote") this.#checkLeaderGone(core);
      core.step({ from: { nodeId: from, diskId: fromDiskId }, to: { nodeId, diskId: toDiskId }, term, body });
    } else if (!this.#foreignPeers.has(from)) {
      this.#foreignPeers.add(from);
      const fields = { peer: from, peerClusterId: clusterId, clusterId: cluster.id };
      this.#options.logger.warn(fields, "ignoring a peer whose data folder belongs to another cluster");
    }
  }

  #receiveHello({ from, message }: Received<Hello>): void {
    if (from === this.#self.nodeId) return;
    this.#heardDisks.set(from, message.diskId);
    this.#search?.receiveHello(from, message);
    if (!this.#running) return;
    const { cluster } = this.#running;
    const welcome = { fromDiskId: this.#self.diskId, toDiskId: message.diskId, nonce: message.nonce, cluster };
    this.#options.peers.notify(from, welcomeNotice, welcome);
  }

  /** Gives the core one input and does the work that follows. Any failure stops the node, as its state is then unknown. */
  #handle(input: () => void): void {
    if (this.#isStopped) return;
    try {
      input();
      if (this.#running) this.#work(this.#running);
    } catch (error) {
      this.#fail(error);
    }
  }

  /** Deferred, so that proposals made together share a flush, and the owner is never called from its own call. */
  #scheduleWork(): void {
    if (this.#isWorkScheduled || this.#isStopped) return;
    this.#isWorkScheduled = true;
    this.#options.platform.clock.soon(() => {
      this.#isWorkScheduled = false;
      this.#handle(() => {});
    });
  }

  #work(running: Running): void {
    const { cluster, core } = running;
    const { peers, platform } = this.#options;
    for (const { from, to, term, body } of core.takeMessages()) {
      const envelope = { clusterId: cluster.id, fromDiskId: from.diskId, toDiskId: to.diskId, term, body };
      peers.notify(to.nodeId, raftNotice, envelope);
    }
    this.#logChanges(core);
    this.#apply(running);
    if (this.#isStopped) return;

    const state = core.takeWrite();
    if (state) this.#writer.save(cluster, state, () => this.#handle(() => core.writeDone()));
    const retryDelayMs = core.takeRetryDelayMs();
    if (retryDelayMs === undefined) return;
    this.#retryTimer?.cancel();
    this.#retryTimer = platform.clock.after(retryDelayMs, () => this.#handle(() => core.retry()));
  }

  #apply(running: Running): void {
    const { log } = running.core;
    this.#owner.observe();
    if (log.appliedIndex === log.commitIndex) return;
    if (running.applier) {
      running.applier.applyCommitted();
      this.#owner.observe();
    } else if (!running.isPreparing) {
      // The id is final only with the first commit. Before it, a founder that is wiped founds again under another.
      running.isPreparing = true;
      const prepared = (): void => {
        running.applier = new Applier(log, this.#owner, this.#options.snapshotEntries);
      };
      this.#owner.prepare(running.cluster.id).then(
        () => this.#handle(prepared),
        (error: unknown) => this.#fail(error),
      );
    }
  }

  #logChanges(core: RaftCore): void {
    const facts = [core.term, core.role, core.leader, core.log.membership, core.isRepairing];
    if (facts.every((fact, at) => fact === this.#lastLogged[at])) return;
    this.#lastLogged = facts;
    const { term, role, leader, voters, learners, repairing } = this.status();
    this.#options.logger.info({ term, role, leader, voters, learners, repairing }, "raft state changed");
  }

  #fail(error: unknown): void {
    if (this.#isStopped) return;
    this.#stop();
    this.#owner.failed(error instanceof Error ? error : new Error(String(error)));
  }

  #stop(): void {
    this.#isStopped = true;
    this.#search?.stop();
    this.#writer.stop();
    this.#tickTimer?.cancel();
    this.#retryTimer?.cancel();
  }
}
