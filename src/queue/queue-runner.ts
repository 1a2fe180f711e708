import { Usage } from "../core/memory/usage.js";
import { Ledgers } from "../core/partition/ledgers.js";
import { Rules } from "../core/partition/rules.js";
import { Scheduler } from "../core/scheduling/scheduler.js";
import type { StreamOptions } from "../core/scheduling/worker-stream.js";
import { sleep, within } from "../log/clock.js";
import { type Group, partitionsOfMember } from "../log/log.js";
import { LogError } from "../log/log-error.js";
import type { Surroundings } from "../log/surroundings.js";
import { DeadLetterWriter } from "./dead-letters/dead-letter-writer.js";
import { Committer } from "./ownership/committer.js";
import { ControlGate } from "./ownership/control-gate.js";
import { KnownCommits } from "./ownership/known-commits.js";
import { OwnerActions, type ResolveRequest } from "./ownership/owner-actions.js";
import { Ownership } from "./ownership/ownership.js";
import { type Moved, type SeekRequest, seekOwned } from "./ownership/seek.js";
import { TopicWatch } from "./ownership/topic-watch.js";
import type { LocalQueue, Peering } from "./peering.js";
import { type ControlAccess, createContext, guard, type QueueContext, spawn } from "./queue-context.js";
import type { QueueSettings } from "./queue-settings.js";
import type { Budget } from "./reading/budget.js";
import { Feeder } from "./reading/feeder.js";
import { Copies } from "./retention/copies.js";
import { Retention } from "./retention/retention.js";
import { Restorer } from "./spilling/restorer.js";
import { Spills } from "./spilling/spills.js";
import type { StateTopic } from "./spilling/state-topic.js";
import type { Health } from "./status/health.js";
import { Reasons } from "./status/reasons.js";
import { Status } from "./status/status.js";
import { Claims } from "./streams/claims.js";
import type { Pull } from "./streams/pull.js";
import { Pulls } from "./streams/pulls.js";
import { Turns } from "./turns.js";

/** What a queue needs of the server that runs it. */
export interface QueueHost<P extends Peering> {
  readonly surroundings: Surroundings;
  readonly budget: Budget;
  readonly control: ControlAccess;
  readonly stateTopic: StateTopic;
  /** Topics that a pattern never matches. */
  isReservedTopic(topic: string): boolean;
  createPeering(queue: LocalQueue): P;
  /** A fault in Sublet itself has been thrown. The server should `abandon` the queue, and start another. */
  failed(error: unknown): void;
}

/** How long a partition that moves waits for its dead letters and its last commit. */
const MAX_HAND_OVER_MS = 5000;
const DRAIN_POLL_MS = 20;

/**
 * Runs one queue, in turns. Anything that happens (a call, a fetch, a timer) only changes state and asks for a turn.
 * Calls that arrive together therefore share one response, one fetch and one commit.
 *
 * It is `running`, then `draining` or `handing-over` (streams end, settlements are still taken), then `stopped`.
 */
export class QueueRunner<P extends Peering = Peering> {
  readonly context: QueueContext;
  readonly peers: P;
  readonly status: Status;
  readonly topics: Pick<TopicWatch, "topics" | "partitions" | "sourceTopics" | "hurry">;

  private mode: "running" | "draining" | "handing-over" | "stopped" = "running";
  private current: QueueSettings;
  private paused = false;
  private readonly turns: Turns;
  private readonly rules: Rules;
  private readonly ledgers: Ledgers;
  private readonly known: KnownCommits;
  private readonly watch: TopicWatch;
  private readonly group: Group;
  private readonly spills: Spills;
  private readonly committer: Committer;
  private readonly deadLetters: DeadLetterWriter;
  private readonly claims: Claims;
  private readonly ownership: Ownership;
  private readonly actions: OwnerActions;
  private readonly copies: Copies;
  private readonly retention: Retention;
  private readonly feeder: Feeder;
  private readonly scheduler: Scheduler;
  private readonly pulls: Pulls;

  constructor(settings: QueueSettings, host: QueueHost<P>) {
    this.current = settings;
    const context: QueueContext = createContext(host.surroundings, host.control, {
      settings: () => this.current,
      wake: () => this.turns.ask(),
      fail: (error) => {
        if (!this.isStopped) host.failed(error);
        else
          context.logger.error({ err: error }, "a task of a queue that has stopped failed through a fault in Sublet");
      },
    });
    const usage = new Usage();
    this.context = context;
    this.turns = new Turns(context.clock, (nowMs) => this.turn(nowMs));
    this.rules = new Rules(settings.name, settings.policy, context.random, settings.redriveTopic);
    this.ledgers = new Ledgers(this.rules, usage, context.counters);
    this.known = new KnownCommits(context, new ControlGate(context));
    this.watch = new TopicWatch(context, this.known, host.isReservedTopic, () => {
      this.ownership.dropReplacedTopics();
      if (!this.isStopping) this.group.subscribe(this.watch.partitions);
    });
    this.topics = this.watch;
    this.group = this.openGroup();
    this.spills = new Spills(context, host.stateTopic, this.ledgers, this.rules);
    this.committer = new Committer(context, this.ledgers, this.rules, this.group, this.known, this.spills);
    this.deadLetters = new DeadLetterWriter(context, this.ledgers, () => this.watch.sourceTopics);
    this.claims = new Claims(context);
    this.copies = new Copies(context, host.stateTopic);
    const restorer = new Restorer(context, host.stateTopic, this.ledgers);
    this.ownership = new Ownership(
      context,
      this.ledgers,
      this.watch,
      this.known,
      this.committer,
      this.spills,
      restorer,
      this.copies,
      {
        flushDeadLetters: (ledger, maxMs) => this.deadLetters.flush(ledger, maxMs),
        flushCopies: (owned, maxMs) => this.retention.copier.flush(owned, maxMs),
        follow: (hold) => this.claims.add(hold),
      },
      () => this.retention.watch.hurry(),
    );
    this.actions = new OwnerActions(context, this.ownership.partitions, this.committer);
    this.feeder = new Feeder(context, usage, host.budget, this.ownership, this.copies);
    this.retention = new Retention(
      context,
      this.copies,
      this.ownership.partitions,
      this.committer,
      () => this.feeder.shareBytes,
    );
    this.scheduler = new Scheduler(this.ledgers, this.feeder);
    const reasons = new Reasons(context, this.group, this.ownership, this.scheduler, this.feeder, {
      isPaused: () => this.paused,
      isBraking: () => this.rules.isBraking,
      bindingLimit: () => this.peers.bindingLimit,
      limitShortfall: () => this.peers.limitShortfall,
      spillObstacle: () => this.spills.obstacle,
    });
    this.status = new Status(
      context,
      reasons,
      this.ownership,
      this.scheduler,
      this.feeder,
      this.rules,
      this.spills,
      this.retention.copier,
    );
    this.pulls = new Pulls(context, this.scheduler, this.ledgers, this.claims, {
      explainIdle: (stream) => reasons.stream(stream, () => this.peers.idleElsewhere()),
      streamClosed: (stream, unsent, workerLeft) => this.peers.streamClosed(stream, unsent, workerLeft),
    });
    this.peers = host.createPeering(this.asLocalQueue(reasons));
  }

  get isStopping(): boolean {
    return this.mode !== "running";
  }

  get settings(): QueueSettings {
    return this.current;
  }

  /** Undefined unless commits have been read while ACLs hide the control topic. */
  get needsControl(): boolean | undefined {
    return this.known.gate.needsControl;
  }

  start(): void {
    spawn(this.context, this.watch.run());
    spawn(this.context, this.ownership.run());
    this.retention.start();
  }

  /** Takes new settings while it runs. They must have the same topics, partitions, group, ordering and delay. */
  update(settings: QueueSettings, paused: boolean): void {
    const [before, after] = [this.current.policy, settings.policy];
    this.current = settings;
    this.paused = paused;
    if (paused) this.feeder.calmDown();
    this.rules.changePolicy(after);
    if (before.maxAttempts !== after.maxAttempts)
      for (const { ready } of this.ledgers.withSetAside()) ready.reassessRisks();
    if (before.rateLimit !== after.rateLimit)
      for (const stream of this.scheduler.workers) stream.followRate(after.rateLimit);
    if (before.rateLimit !== after.rateLimit || before.maxInFlight !== after.maxInFlight) this.peers.limitsChanged();
    spawn(this.context, this.recordControlUse(0));
    this.turns.ask();
  }

  /** Resolves to whether all of its checkpoints say in time whether the control topic is in use. */
  recordControlUse(maxMs: number): Promise<boolean> {
    return this.committer.recordControlUse(maxMs);
  }

  health(): Health {
    return this.isStopping ? { ready: false, problems: ["the server is stopping"] } : this.status.health();
  }

  pull(options: StreamOptions, idleTimeoutMs: number, heldLeaseIds: readonly string[]): Pull {
    return this.pulls.start(options, idleTimeoutMs, heldLeaseIds);
  }

  seek(request: SeekRequest): Promise<Moved[]> {
    return this.forOperator(() =>
      seekOwned(
        this.ownership,
        this.committer,
        this.known,
        this.copies,
        () => this.group.isLive,
        this.context,
        request,
      ),
    );
  }

  resolve(request: ResolveRequest): Promise<void> {
    return this.forOperator(() => this.actions.resolve(request));
  }

  /**
   * Ends the streams, and hands the partitions over if another replica can take them. Resolves once
   * no lease that was given through this replica is live, or after `maxMs`.
   */
  async drain(maxMs: number, mayHandOver = true): Promise<void> {
    const { clock } = this.context;
    const untilMs = clock.nowMs() + maxMs;
    if (this.mode !== "running") return;
    this.mode = mayHandOver && this.peers.hasSuccessor ? "handing-over" : "draining";
    this.pulls.stop();
    if (this.mode === "handing-over") this.group.subscribe([]);
    const isBusy = (): boolean =>
      this.ledgers.countLeases(clock.nowMs()) + this.claims.size > 0 ||
      this.deadLetters.isBusy ||
      this.peers.isForwarding ||
      (this.mode === "handing-over" && this.ownership.partitions.size > 0);
    while (!this.isStopped && isBusy() && clock.nowMs() < untilMs) await sleep(clock, DRAIN_POLL_MS);
  }

  /** For a queue that has been deleted, before it stops. */
  giveUpState(): void {
    this.spills.retire();
  }

  /** Commits, live leases included, and leaves the group, all within `maxMs`. */
  async stop(maxMs: number): Promise<void> {
    const { clock, logger } = this.context;
    const untilMs = clock.nowMs() + maxMs;
    this.watch.stop();
    const isCommitted = await this.ownership.stop(maxMs * 0.8).catch((error: unknown) => this.context.fail(error));
    if (!isCommitted) logger.warn("the last commit was not confirmed, so the latest finishes may be delivered again");
    await this.abandon(untilMs - clock.nowMs());
  }

  /** Stops at once, with no further commit. Resolves once it has left the group, or after `maxMs`. */
  async abandon(maxMs: number): Promise<void> {
    if (this.isStopped) return;
    this.mode = "stopped";
    this.turns.stop();
    this.pulls.stop();
    this.watch.stop();
    this.retention.stop();
    // Each part lets go of something shared, whatever state the others are in.
    for (const end of [() => this.ownership.abandon(), () => this.feeder.close(), () => this.peers.close()])
      guard(this.context, end);
    await within(this.context.clock, maxMs, this.group.leave());
  }

  private get isStopped(): boolean {
    return this.mode === "stopped";
  }

  private get isOwner(): boolean {
    return this.group.isLive && this.ownership.isVerified;
  }

  /** While it hands over, other replicas' workers are served until the partitions have gone. */
  private get isServing(): boolean {
    return this.mode === "running" || this.mode === "handing-over";
  }

  private get mayLease(): boolean {
    return this.isOwner && this.isServing && !this.paused;
  }

  /** A change that throws may be half made. */
  private async forOperator<T>(change: () => Promise<T>): Promise<T> {
    try {
      return await change();
    } catch (error) {
      if (error instanceof LogError) throw error;
      this.context.fail(error);
      throw new LogError("unreachable", "the queue restarts after a fault in Sublet: try again");
    }
  }

  /** Expires, schedules, writes dead letters, reads and commits. Returns when to be called again at the latest. */
  private turn(nowMs: number): number {
    const { ledgers, peers, scheduler, deadLetters, feeder } = this;
    ledgers.advance(nowMs);
    ledgers.advanceWall({ nowMs, wallMs: this.context.clock.wallMs() });
    const claimsMs = this.claims.poll(nowMs, this.ownership.partitions, (hold, ref) => peers.place(hold, ref));
    const plan = scheduler.plan(nowMs, { ...peers.situation(nowMs), mayLease: this.mayLease });
    const peersMs = peers.carryOut(plan, nowMs);
    this.pulls.notify();
    if (this.isOwner) deadLetters.poll(feeder.shareBytes / 4);
    const demand = { ...scheduler.demand(nowMs), wantsDeadLetter: this.isOwner && !deadLetters.isBusy };
    const readsMs = this.isServing ? feeder.poll(nowMs, demand) : Infinity;
    const spillsMs = this.spills.poll(nowMs);
    const commitMs = this.committer.poll(nowMs);
    const dueMs = Math.min(ledgers.nextDueMs, nowMs + ledgers.wallWaitMs);
    return Math.min(claimsMs, plan.nextMs, peersMs, readsMs, spillsMs, commitMs, dueMs);
  }

  private openGroup(): Group {
    const { context } = this;
    const { log, settings, identity, counters, problems } = context;
    const assigned = async (assignment: Parameters<Peering["assigned"]>[0]): Promise<void> => {
      counters.rebalances++;
      this.committer.retryNow();
      this.spills.setFormat(assignment.checkpointFormat);
      this.peers.assigned(assignment);
      context.wake();
      await this.ownership.assign(partitionsOfMember(assignment, identity), MAX_HAND_OVER_MS);
    };
    return log.openGroup(settings.group, identity, {
      assigned: (assignment) => assigned(assignment).catch(context.fail),
      lost: () => guard(context, () => this.ownership.lose()),
      warn: (text) => context.logger.warn(text),
      changed: () => {
        problems.set("group", this.group.problem);
        context.wake();
      },
    });
  }

  private asLocalQueue(reasons: Reasons): LocalQueue {
    const { context, ledgers, ownership, scheduler } = this;
    return {
      context,
      line: scheduler.line,
      countWorkers: () => scheduler.workers.size,
      countLeases: (nowMs) => ledgers.countLeases(nowMs),
      offer: (most, nowMs) => (this.mayLease ? scheduler.offer(most, nowMs) : { ready: 0, candidates: [] }),
      isSettled: () => ownership.isSettled,
      owns: (name) => {
        const owned = ownership.partitions.get(name);
        if (owned === undefined || owned.isLetGo) return "no";
        return this.group.isLive && owned.phase !== "unverified" ? "yes" : "unsure";
      },
      settle: (refs, settlement) => this.actions.settle(refs, settlement),
      claim: (hold) => this.claims.add(hold),
      expireHeldBy: (holder) => ledgers.expireHeldBy(holder, context.clock.nowMs()),
      explainIdle: () => reasons.ownPartitions(),
    };
  }
}
