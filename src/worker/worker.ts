import { EventEmitter } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { ConnectError } from "@connectrpc/connect";
import type { RawResponse } from "../wire/raw-lease.js";
import { RunLease } from "../wire/run-lease.js";
import type { WorkerEvents, WorkerStatus } from "./events.js";
import { HeldJob } from "./held-job.js";
import { HeldJobs } from "./held-jobs.js";
import { Intake } from "./intake.js";
import { LeaseKeeper } from "./lease-keeper.js";
import type { Settings } from "./options.js";
import { Outbox } from "./outbox.js";
import { Reports } from "./reports.js";
import { type JobListener, RELEASE, type Runner, WIND_DOWN_MS } from "./runner.js";
import { SettleChannel } from "./settle-channel.js";
import { Tap } from "./tap.js";
import { MIN_TICK_MS, Ticker } from "./ticker.js";
import { Window, type WindowSize } from "./window.js";

/**
 * A worker is `running` or `paused`, then `stopping`, then `stopped`. Only a running one has a Pull
 * stream. In every other state the jobs that have started still get their extensions and verdicts.
 */
export class Worker extends EventEmitter<WorkerEvents> {
  /** Resolves once it has stopped. Rejects, after running jobs have ended, on an error that retrying cannot cure. */
  readonly done: Promise<void>;
  private state: WorkerStatus["state"] = "running";
  private readonly held = new HeldJobs();
  private readonly counts = { ack: 0, retry: 0, reject: 0, release: 0, lost: 0, unsettled: 0 };
  private readonly reports = new Reports(this as EventEmitter);
  private readonly ticker = new Ticker((nowMs) => this.tick(nowMs));
  private readonly intake: Intake;
  private readonly channel: SettleChannel;
  private readonly outbox: Outbox;
  private readonly runner: Runner;
  private readonly keeper: LeaseKeeper;
  private readonly window: Window;
  private readonly tap: Tap;
  /** A size that the stream should grow to as soon as it is full. */
  private growth: WindowSize | undefined;
  private stopped: Promise<void> | undefined;
  private fatal: Error | undefined;
  private finish!: () => void;

  constructor(
    private readonly settings: Settings,
    createRunner: (listener: JobListener) => Runner,
  ) {
    super();
    const { reports, held } = this;
    const connection = (): Intake["connection"] => this.intake.connection;
    this.done = new Promise((resolve, reject) => {
      this.finish = () => (this.fatal === undefined ? resolve() : reject(this.fatal));
    });
    this.channel = new SettleChannel(connection);
    this.outbox = new Outbox(this.channel, settings.waitForCommit, (job, failure) => this.settled(job, failure));
    this.runner = createRunner({
      failed: (job, error) => reports.failed(job, error),
      split: (jobs, error) => reports.split(jobs, error),
      sliceEnded: () => this.outbox.flush(),
      resumed: () => {
        // An ack brings a new lease, which could expire unread while the other handlers block.
        if (this.keeper.catchUp() && this.runner.running > 0) this.outbox.defer(this.runner.running);
      },
      ended: (job, verdict) => this.outbox.add(job, verdict),
    });
    const lose = (job: HeldJob, reason: string): void => this.lose(job, reason);
    this.keeper = new LeaseKeeper(held, this.runner, this.channel, this.ticker, { connection, lose });
    this.window = new Window(settings);
    this.intake = new Intake(settings, this.window.full, {
      heldLeaseIds: () => held.listLive().map(({ lease }) => lease.id),
      received: (response, isOpen) => this.receive(response, isOpen),
      connected: (canStream) => {
        this.channel.reconnected(canStream);
        reports.connected();
      },
      disconnected: (error, retryInMs) => reports.disconnected({ error, retryInMs }, connection().url),
      failed: (error) => {
        const message = `the worker for queue "${settings.queue}" at ${connection().url} has stopped: ${error.rawMessage}`;
        this.fatal = new ConnectError(message, error.code, error.metadata, undefined, error);
        void this.stop();
      },
    });
    this.tap = new Tap(this.intake, this.outbox, {
      countLive: () => held.listLive().length,
      releaseWaiting: (which) => this.releaseWaiting(which),
    });
    this.ticker.tickWithin(settings.timeoutMs / 4);
    this.tap.turnOn();
  }

  status(): WorkerStatus {
    const { state, intake, channel, runner, reports, held, counts } = this;
    return {
      state,
      connected: intake.isConnected,
      settling: channel.mode,
      running: runner.running,
      stuck: reports.stuckCount,
      held: held.size,
      counts: { ...counts },
    };
  }

  /** Takes no more, and releases what has not started. Running jobs go on. */
  pause(): Promise<void> {
    if (this.state === "running") this.halt("paused");
    return this.tap.settled;
  }

  async resume(): Promise<void> {
    if (this.state !== "paused") return;
    this.state = "running";
    const { settled } = this.tap;
    await settled;
    // After another pause, the resume that follows it has the last word.
    if (this.state !== "running" || this.tap.settled !== settled) return;
    this.runner.halted = false;
    this.tap.turnOn();
  }

  /** Like `pause`, then waits for running jobs to finish and settle. It never rejects; `done` does. */
  stop(): Promise<void> {
    this.stopped ??= this.windUp();
    return this.stopped;
  }

  private halt(state: "paused" | "stopping"): void {
    this.state = state;
    this.runner.halted = true;
    this.tap.turnOff();
  }

  private async windUp(): Promise<void> {
    const { held } = this;
    this.halt("stopping");
    await this.tap.settled;
    // Handlers whose leases are lost have had their signals, and may never end.
    for (let waitsUntilMs = Infinity; held.size > 0; await sleep(MIN_TICK_MS)) {
      if (held.hasLive) waitsUntilMs = Infinity;
      else waitsUntilMs = Math.min(waitsUntilMs, performance.now() + WIND_DOWN_MS);
      if (performance.now() >= waitsUntilMs) for (const job of held.list()) this.runner.end(job, RELEASE);
    }
    this.ticker.stop();
    this.channel.close();
    this.intake.disconnect();
    this.state = "stopped";
    this.finish();
    this.reports.tell("stopped");
  }

  private receive(
    { leases, runs, lostLeaseIds, idleReason, idleDetail, rateLimit }: RawResponse,
    isOpen: boolean,
  ): void {
    const nowMs = performance.now();
    const unreadMs = this.ticker.unreadMs(nowMs);
    if (rateLimit !== undefined) this.runner.followRate(rateLimit);
    for (const lease of leases) this.hold(new HeldJob(lease, nowMs, unreadMs), isOpen);
    for (const run of runs)
      for (const lease of RunLease.eachOf(run)) this.hold(new HeldJob(lease, nowMs, unreadMs), isOpen);
    if (lostLeaseIds.length > 0) {
      const lost = new Set(lostLeaseIds);
      for (const job of this.held.list()) if (lost.has(job.lease.id)) this.lose(job, "the server ended the lease");
    }
    const first = leases[0] ?? runs[0];
    if (first === undefined) this.reports.tell("idle", { reason: idleReason, detail: idleDetail });
    else {
      this.tap.lastLeaseAtMs = nowMs;
      if (unreadMs >= first.durationMs / 3) this.keeper.extendAtOnce(nowMs);
      if (this.growth !== undefined) this.tap.resize(this.growth);
      this.ticker.tickWithin(first.durationMs / 10);
      this.runner.fill();
    }
  }

  private hold(job: HeldJob, isOpen: boolean): void {
    this.held.add(job);
    if (isOpen) this.runner.add(job);
    else this.runner.end(job, RELEASE);
  }

  private releaseWaiting(which: "all" | "surplus"): void {
    if (which === "surplus" && this.runner.running < this.settings.concurrency) return;
    for (const job of this.held.list()) if (job.stage === "waiting") this.runner.end(job, RELEASE);
  }

  private tick(nowMs: number): void {
    const { intake } = this;
    const load = this.keeper.review(nowMs);
    const size = this.window.wanted(intake.size, load, nowMs);
    this.growth = size.maxMessages > intake.size.maxMessages ? size : undefined;
    this.tap.resize(size);
    this.reports.stuck(load.stuck, this.settings.concurrency);
    if (intake.isConnected) this.channel.tick(nowMs);
    this.runner.fill();
  }

  private lose(job: HeldJob, why: string): void {
    if (job.stage === "ended" || job.interruption !== undefined) return;
    const reason = this.withCause(job, why);
    job.interrupt("lost", `the lease was lost: ${reason}`, performance.now());
    if (job.stage === "waiting") {
      this.runner.end(job, RELEASE);
      return;
    }
    this.counts.lost++;
    this.reports.lost(job, reason);
  }

  private settled(job: HeldJob, failure: string | undefined): void {
    const verb = job.verdict?.verb ?? "ack";
    this.held.delete(job);
    if (verb === "release" && job.isLost) return;
    this.counts[failure === undefined ? verb : "unsettled"]++;
    if (failure !== undefined) this.reports.unsettled(job, verb, this.withCause(job, failure));
  }

  private withCause({ lease }: HeldJob, why: string): string {
    const blockMs = Math.round(this.ticker.recentBlockMs(performance.now()));
    if (blockMs < lease.durationMs / 2) return why;
    return `${why}. The event loop was blocked for about ${blockMs} ms, and a lease lasts ${lease.durationMs} ms`;
  }
}
