import type { Clock } from "./sublet.js";

/** The wall clock's time when a run starts. */
export const START_WALL_MS = 1_800_000_000_000;
const ASK_MS = 50;
const MAX_STEPS_BETWEEN_ASKS = 50_000;

interface Timer {
  action: (() => void) | undefined;
}

/** Time that moves only from one timer to the next. Timers of one millisecond run in the order in which they were set. */
export class FakeTime {
  nowMs = 0;
  /** How far the servers' wall clocks have stepped in all, and when they last did. Kafka's and the producers' stay right. */
  stepMs = 0;
  steppedAtMs = -Infinity;
  private readonly due = new Map<number, Timer[]>();
  /** The keys of `due`, latest first. */
  private readonly times: number[] = [];
  /** How many timers of the earliest time have run. */
  private taken = 0;

  after(delayMs: number, action: () => void) {
    const atMs = this.nowMs + Math.max(0, Math.ceil(delayMs));
    const timer: Timer = { action };
    const timers = this.due.get(atMs);
    if (timers !== undefined) timers.push(timer);
    else {
      this.due.set(atMs, [timer]);
      this.times.splice(this.times.findLastIndex((other) => other > atMs) + 1, 0, atMs);
    }
    return () => {
      timer.action = undefined;
    };
  }

  sleep(delayMs: number) {
    return new Promise<void>((resolve) => this.after(delayMs, resolve));
  }

  step(byMs: number) {
    this.stepMs += byMs;
    this.steppedAtMs = this.nowMs;
  }

  /** Runs until `isDone`, which is asked every 50 ms, or for `maxMs`. Resolves to whether it was done. */
  run(maxMs: number, isDone = () => false) {
    const untilMs = this.nowMs + maxMs;
    let askAtMs = this.nowMs;
    let steps = 0;
    return new Promise<boolean>((resolve, reject) => {
      // A tick that is queued from a promise runs once all promises have settled.
      const tick = () => process.nextTick(step);
      const settled = Promise.resolve();
      const step = () => {
        try {
          if (this.nowMs >= askAtMs) {
            if (isDone()) return resolve(true);
            askAtMs = this.nowMs + ASK_MS;
            steps = 0;
          }
          if (++steps > MAX_STEPS_BETWEEN_ASKS) throw new Error("a server spins without time passing");
          const action = this.next(untilMs);
          if (action === undefined) return resolve(isDone());
          action();
          settled.then(tick);
        } catch (error) {
          reject(error);
        }
      };
      settled.then(tick);
    });
  }

  /** Moves to the next timer, or to `untilMs` if there is none before. */
  private next(untilMs: number) {
    for (let atMs = this.times.at(-1); atMs !== undefined && atMs <= untilMs; atMs = this.times.at(-1)) {
      const timers = this.due.get(atMs) as Timer[];
      while (this.taken < timers.length) {
        const { action } = timers[this.taken++];
        if (action === undefined) continue;
        this.nowMs = atMs;
        return action;
      }
      this.due.delete(atMs);
      this.times.pop();
      this.taken = 0;
    }
    this.nowMs = untilMs;
    return undefined;
  }
}

/** One process's view of the time. Nothing runs in it while it is frozen, or once it is dead. */
export class ProcessClock implements Clock {
  dead = false;
  /** How far its wall clock is ahead of the other servers'. */
  skewMs = 0;
  private backlog: (() => void)[] | undefined;

  constructor(
    private readonly time: FakeTime,
    private readonly originMs = 0,
  ) {}

  get isRunning() {
    return !this.dead && this.backlog === undefined;
  }

  nowMs = () => this.time.nowMs + this.originMs;
  wallMs = () => this.time.nowMs + START_WALL_MS + this.time.stepMs + this.skewMs;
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
