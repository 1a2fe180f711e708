import type { DirectConnection } from "../wire/connection.js";
import type { HeldJob } from "./held-job.js";
import type { HeldJobs } from "./held-jobs.js";
import { renew } from "./renewal.js";
import { RELEASE, type Runner } from "./runner.js";
import type { SettleChannel } from "./settle-channel.js";
import type { Ticker } from "./ticker.js";
import type { Load } from "./window.js";

/** A handler that goes on for this long after its lease was lost is stuck. */
const STUCK_MS = 500;
const MIN_CATCH_UP_GAP_MS = 100;
/** A call leaves in up to this many writes, and each takes some rounds of promises to reach its connection. */
const HURRIES = 3;
const ROUNDS_EACH = 4;

export interface KeeperHost {
  connection(): DirectConnection;
  lose(job: HeldJob, reason: string): void;
}

/** Extends the leases that a worker holds, and notices those that are lost. One pass over them stands in for two timers on each. */
export class LeaseKeeper {
  private catchesUpFromMs = 0;

  constructor(
    private readonly held: HeldJobs,
    private readonly runner: Runner,
    private readonly channel: SettleChannel,
    private readonly ticker: Ticker,
    private readonly host: KeeperHost,
  ) {}

  /** For each tick. Returns what it has seen on the way. */
  review(nowMs: number): Load {
    const { runner } = this;
    // The answer to an extension may be waiting to be read.
    const isSure = this.ticker.unreadMs(nowMs) === 0;
    const due: HeldJob[] = [];
    const abandoned: HeldJob[] = [];
    let oldest: Load["oldest"];
    for (const job of this.held.list()) {
      if (job.stage === "waiting") {
        const [waitedMs, { durationMs }] = [nowMs - job.sinceMs, job.lease];
        if (waitedMs > (oldest?.waitedMs ?? -1)) oldest = { waitedMs, durationMs };
        // One that has waited so long is better off with another worker.
        if (waitedMs >= durationMs / 3) runner.end(job, RELEASE);
      } else if (job.stage === "running") {
        runner.checkTime(job, nowMs);
        if (isSure && nowMs >= job.expiresAtMs) this.host.lose(job, "the lease could not be extended in time");
      }
      if (job.stage === "ended") continue;
      if (job.interruption?.kind === "lost") {
        if (nowMs - job.interruption.atMs >= STUCK_MS) abandoned.push(job);
        continue;
      }
      if (nowMs >= job.renewAtMs) due.push(job);
    }
    renew(this.channel, due, this.host.lose);
    return { running: runner.running, starts: runner.starts, stuck: runner.countHandlersOf(abandoned), oldest };
  }

  /**
   * Handlers that wake in one turn of the event loop and then block run back to back, with no tick between them. So
   * this is called as each ends. Returns whether the loop is being blocked.
   */
  catchUp(): boolean {
    const nowMs = performance.now();
    if (this.ticker.overdueMs(nowMs) === 0) return false;
    if (nowMs >= this.catchesUpFromMs) {
      this.catchesUpFromMs = nowMs + MIN_CATCH_UP_GAP_MS;
      this.extendAtOnce(nowMs);
    }
    return true;
  }

  /** Extends what is due, with no wait for the event loop. */
  extendAtOnce(nowMs: number): void {
    const due = this.held.listLive().filter(({ renewAtMs }) => nowMs >= renewAtMs);
    if (due.length === 0) return;
    renew(this.channel, due, this.host.lose);
    void this.hurry();
  }

  private async hurry(): Promise<void> {
    for (let round = 1; round <= HURRIES * ROUNDS_EACH; round++) {
      await new Promise((resolve) => process.nextTick(resolve));
      if (round % ROUNDS_EACH === 0) this.host.connection().hurry();
    }
  }
}
