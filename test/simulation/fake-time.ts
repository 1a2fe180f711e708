import { Heap } from "../../src/core/collections/heap.js";
import type { Clock } from "../../src/log/clock.js";

interface Timer {
  rank: number;
  heapIndex: number;
  before: this | undefined;
  after: this | undefined;
  action: () => void;
}

/** Time that moves only from one timer to the next. */
export class FakeTime {
  nowMs = 0;
  private readonly timers = new Heap<Timer>();
  private order = 0;

  after(delayMs: number, action: () => void) {
    const timer = { rank: 0, heapIndex: -1, before: undefined, after: undefined, action };
    // The fraction keeps the timers of one millisecond in the order in which they were set.
    this.timers.set(timer, this.nowMs + Math.max(0, Math.ceil(delayMs)) + ++this.order / 2 ** 24);
    return () => this.timers.remove(timer);
  }

  /** Runs until `isDone`, which is asked every 50 ms, or for `maxMs`. Returns whether it was done. */
  async run(maxMs: number, isDone = () => false) {
    const untilMs = this.nowMs + maxMs;
    let steps = 0;
    for (let askAtMs = this.nowMs; ; ) {
      // A tick that is queued from a promise runs once all promises have settled.
      await new Promise((resolve) => queueMicrotask(() => process.nextTick(resolve)));
      if (this.nowMs >= askAtMs) {
        if (isDone()) return true;
        askAtMs = this.nowMs + 50;
        steps = 0;
      }
      if (++steps > 200_000) throw new Error("the queue spins without time passing");
      const timer = this.timers.peek();
      if (timer === undefined || timer.rank >= untilMs + 1) {
        this.nowMs = untilMs;
        return isDone();
      }
      this.timers.remove(timer);
      this.nowMs = Math.floor(timer.rank);
      timer.action();
    }
  }
}

/** One process's view of the time. Nothing runs in it while it is frozen, or once it is dead. */
export class ProcessClock implements Clock {
  dead = false;
  private backlog: (() => void)[] | undefined;

  constructor(
    private readonly time: FakeTime,
    private readonly originMs = 0,
  ) {}

  get isRunning() {
    return !this.dead && this.backlog === undefined;
  }

  nowMs = () => this.time.nowMs + this.originMs;
  wallMs = () => this.time.nowMs + 1_800_000_000_000;
  soon = (action: () => void) => void this.after(0, action);

  after(delayMs: number, action: () => void) {
    let cancelled = false;
    const run = () => {
      if (this.dead || cancelled) return;
      if (this.backlog === undefined) action();
      else this.backlog.push(run);
    };
    const cancel = this.time.after(delayMs, run);
    return () => {
      cancelled = true;
      cancel();
    };
  }

  sleep(delayMs: number) {
    return new Promise<void>((resolve) => this.after(delayMs, resolve));
  }

  freeze() {
    this.backlog ??= [];
  }

  thaw() {
    for (const run of this.backlog ?? []) this.time.after(0, run);
    this.backlog = undefined;
  }
}
