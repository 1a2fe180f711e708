import type { Judge } from "./judge.js";

const KINDS = ["timers", "requests", "reads", "commits", "frames"] as const;
/** What an idle queue may do in a second on one server: this much, and as much again for each other server. */
const IDLE_RATES = { timers: 12, requests: 3, reads: 1, commits: 0.2, frames: 3 };
/** The same while messages wait, for all kinds together, and what each call, lease or new message may add to it. */
const WAITING_RATE = 50;
const WORK_PER_CAUSE = 20;
const MAX_BUSY_SECONDS = 4;

/** Counts what the servers do, to catch work that nothing has asked for. */
export class WorkMeter {
  timers = 0;
  /** To Kafka, reads and commits included. */
  requests = 0;
  reads = 0;
  commits = 0;
  frames = 0;
  /** Calls, leases, new messages and first reads. */
  causes = 0;
  private last = this.counts();
  private busySeconds = 0;

  constructor(private readonly judge: Judge) {}

  /** To be called every second. */
  checkSpinning() {
    const { judge, last } = this;
    const work = this.timers + this.requests + this.frames - last.timers - last.requests - last.frames;
    const allowed = WAITING_RATE * this.size + WORK_PER_CAUSE * (this.causes - last.causes) * judge.stage.live.length;
    this.busySeconds = work > allowed && judge.isCalm ? this.busySeconds + 1 : 0;
    if (this.busySeconds >= MAX_BUSY_SECONDS) {
      const counts = KINDS.map((kind) => `${this[kind] - last[kind]} ${kind}`);
      judge.fail("spinning", `${counts.join(", ")} in a second, for ${this.causes - last.causes} calls and messages`);
    }
    this.last = this.counts();
  }

  /** Call the result after a time in which there was nothing to do. */
  watchIdle() {
    const { judge } = this;
    const [before, sinceMs] = [this.counts(), judge.nowMs];
    return () => {
      const seconds = (judge.nowMs - sinceMs) / 1000;
      const causes = this.causes - before.causes;
      const partitions = [...judge.queues.values()].reduce((sum, queue) => sum + queue.partitions.size, 0);
      for (const kind of KINDS) {
        const count = this[kind] - before[kind];
        const asked = kind === "commits" ? causes : causes * judge.stage.live.length * 4 + partitions;
        if (count > IDLE_RATES[kind] * this.size * seconds + asked)
          judge.fail("idle work", `${count} ${kind} in ${seconds} s, with everything finished`);
      }
    };
  }

  private get size() {
    return this.judge.queues.size * this.judge.stage.live.length ** 2;
  }

  private counts() {
    const { timers, requests, reads, commits, frames, causes } = this;
    return { timers, requests, reads, commits, frames, causes };
  }
}
