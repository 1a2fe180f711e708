import { EventEmitter } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { ConnectError } from "@connectrpc/connect";
import type { RawResponse } from "../wire/raw-lease.js";
import { RunLease } from "../wire/run-lease.js";
import { describeJob, type WorkerEvents, type WorkerStatus } from "./events.js";
import { HeldJobs } from "./held-jobs.js";
import { Intake } from "./intake.js";
import { HeldJob } from "./job.js";
import type { Settings } from "./options.js";
import { Outbox } from "./outbox.js";
import { renew } from "./renewal.js";
import { type JobListener, RELEASE, type Runner, reasonOf } from "./runner.js";
import { SettleChannel } from "./settle-channel.js";

const MIN_TICK_MS = 10;
const MAX_TICK_MS = 250;
/** Before the stream is closed: how long it must be quiet, and how long that is waited for. */
const QUIET_MS = 50;
const MAX_QUIETING_MS = 1000;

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
  private readonly intake: Intake;
  private readonly channel: SettleChannel;
  private readonly outbox: Outbox;
  private readonly runner: Runner;
  private timer: NodeJS.Timeout | undefined;
  private tickMs = Infinity;
  private lastLeaseAtMs = 0;
  private closing: Promise<void> = Promise.resolve();
  private warnedOfOutage = false;
  private fatal: Error | undefined;
  private finish!: () => void;

  constructor(settings: Settings, createRunner: (listener: JobListener) => Runner) {
    super();
    this.done = new Promise((resolve, reject) => {
      this.finish = () => (this.fatal === undefined ? resolve() : reject(this.fatal));
    });
    this.channel = new SettleChannel(() => this.intake.connection);
    this.outbox = new Outbox(this.channel, settings.waitForCommit ?? false, (job, failure) =>
      this.settled(job, failure),
    );
    this.runner = createRunner({
      failed: (job, error) => this.failed(job, error),
      split: (jobs, error) => {
        if (!this.emit("split", { jobs, error }))
          warn(`a batch of ${jobs.length} jobs failed, and is tried in halves: ${JSON.stringify(reasonOf(error))}`);
      },
      sliceEnded: () => this.outbox.flush(),
      ended: (job, verdict) => this.outbox.add(job, verdict),
    });
    this.intake = new Intake(settings, {
      heldLeaseIds: () =>
        this.held
          .list()
          .filter((job) => job.interruption?.kind !== "lost")
          .map(({ lease }) => lease.id),
      received: (response) => this.receive(response),
      connected: (canStream) => {
        this.warnedOfOutage = false;
        this.channel.reconnected(canStream);
        this.emit("connected");
      },
      disconnected: (error, retryInMs) => {
        if (!this.emit("disconnected", { error, retryInMs }) && !this.warnedOfOutage) {
          warn(`not connected to ${this.intake.connection.url}, and trying again: ${error.rawMessage}`);
        }
        this.warnedOfOutage = true;
      },
      failed: (error) => {
        const message = `the worker for queue "${settings.queue}" at ${this.intake.connection.url} has stopped: ${error.rawMessage}`;
        this.fatal = new ConnectError(message, error.code, error.metadata, undefined, error);
        void this.stop();
      },
    });
    this.tickWithin(settings.timeoutMs / 4);
    this.intake.open();
  }

  status(): WorkerStatus {
    const { state, intake, channel, runner, held, counts } = this;
    return {
      state,
      connected: intake.isConnected,
      settling: channel.mode,
      running: runner.running,
      held: held.size,
      counts: { ...counts },
    };
  }

  /** Takes no more, and releases what has not started. Running jobs go on. */
  pause(): Promise<void> {
    if (this.state === "running") this.halt("paused");
    return this.closing;
  }

  async resume(): Promise<void> {
    if (this.state !== "paused") return;
    this.state = "running";
    await this.closing;
    if (this.state !== "running") return;
    this.runner.halted = false;
    this.intake.open();
  }

  /** Like `pause`, then waits for running jobs to finish and settle. It never rejects; `done` does. */
  stop(): Promise<void> {
    if (this.state === "running" || this.state === "paused") {
      this.halt("stopping");
      void this.closing.then(() => this.windUp());
    }
    return new Promise((resolve) => (this.state === "stopped" ? resolve() : this.once("stopped", resolve)));
  }

  private halt(state: "paused" | "stopping"): void {
    this.state = state;
    this.runner.halted = true;
    this.closing = this.closing.then(() => this.closeStream());
  }

  /** A lease that is on its way when the stream closes is never seen, and has to expire. So the flow is stopped first. */
  private async closeStream(): Promise<void> {
    this.outbox.hold(true);
    const startedAtMs = performance.now();
    for (let busyAtMs = startedAtMs; this.intake.isConnected; await sleep(MIN_TICK_MS)) {
      const nowMs = performance.now();
      busyAtMs = this.outbox.requestsOut > 0 ? nowMs : Math.max(busyAtMs, this.lastLeaseAtMs);
      if (nowMs - busyAtMs > QUIET_MS || nowMs - startedAtMs > MAX_QUIETING_MS) break;
    }
    this.intake.close();
    for (const job of this.held.list()) if (job.stage === "waiting") this.runner.end(job, RELEASE);
    this.outbox.hold(false);
  }

  private async windUp(): Promise<void> {
    while (this.held.size > 0) await sleep(MIN_TICK_MS);
    clearInterval(this.timer);
    this.channel.close();
    this.intake.disconnect();
    this.state = "stopped";
    this.finish();
    this.emit("stopped");
  }

  private receive({ leases, runs, lostLeaseIds, idleReason, idleDetail }: RawResponse): void {
    const nowMs = performance.now();
    for (const lease of leases) this.hold(new HeldJob(lease, nowMs));
    for (const run of runs) for (const lease of RunLease.eachOf(run)) this.hold(new HeldJob(lease, nowMs));
    if (lostLeaseIds.length > 0) {
      const lost = new Set(lostLeaseIds);
      for (const job of this.held.list()) if (lost.has(job.lease.id)) this.lose(job, "the server ended the lease");
    }
    const first = leases[0] ?? runs[0];
    if (first === undefined) this.emit("idle", { reason: idleReason, detail: idleDetail });
    else {
      this.lastLeaseAtMs = nowMs;
      this.tickWithin(first.durationMs / 10);
      this.runner.fill();
    }
  }

  private hold(job: HeldJob): void {
    this.held.add(job);
    if (this.intake.isConnected) this.runner.add(job);
    else this.runner.end(job, RELEASE);
  }

  private tickWithin(wantedMs: number): void {
    const tickMs = Math.max(MIN_TICK_MS, Math.min(MAX_TICK_MS, wantedMs));
    if (tickMs >= this.tickMs) return;
    this.tickMs = tickMs;
    clearInterval(this.timer);
    this.timer = setInterval(() => this.tick(), tickMs);
  }

  /** One pass over the jobs stands in for two timers on each. */
  private tick(): void {
    const { runner } = this;
    const nowMs = performance.now();
    const due: HeldJob[] = [];
    for (const job of this.held.list()) {
      if (job.stage === "ended") continue;
      // One that has waited so long is better off with another worker.
      if (job.stage === "waiting") {
        if (nowMs >= job.renewAtMs) runner.end(job, RELEASE);
        continue;
      }
      runner.checkTime(job, nowMs);
      if (job.interruption?.kind === "lost") continue;
      if (nowMs >= job.expiresAtMs) this.lose(job, "the lease could not be extended in time");
      else if (nowMs >= job.renewAtMs) due.push(job);
    }
    if (this.intake.isConnected) this.channel.tick(nowMs);
    else this.channel.checkPatience(nowMs);
    if (due.length > 0) void renew(this.channel, due, (job, why) => this.lose(job, why));
    runner.fill();
  }

  private lose(job: HeldJob, reason: string): void {
    if (job.stage === "ended" || job.interruption !== undefined) return;
    job.interrupt("lost", `the lease was lost: ${reason}`, performance.now());
    if (job.stage === "waiting") {
      this.runner.end(job, RELEASE);
      return;
    }
    this.counts.lost++;
    if (!this.emit("lost", { job, reason })) warn(describeJob(job, "the lease was lost", reason));
  }

  private failed(job: HeldJob, error: unknown): void {
    if (!this.emit("failed", { job, error })) warn(describeJob(job, "the job failed", error));
  }

  private settled(job: HeldJob, reason: string | undefined): void {
    const verb = job.verdict?.verb ?? "ack";
    this.held.delete(job);
    if (verb === "release" && job.interruption?.kind === "lost") return;
    this.counts[reason === undefined ? verb : "unsettled"]++;
    if (reason !== undefined && !this.emit("unsettled", { job, verb, reason }))
      warn(describeJob(job, `its ${verb} did not count`, reason));
  }
}

function warn(message: string): void {
  process.emitWarning(message, "SubletWarning");
}
