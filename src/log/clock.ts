export type Cancel = () => void;

export interface Clock {
  /** Steady: it never jumps, and has no fixed origin. */
  nowMs(): number;
  /** Milliseconds since 1970. */
  wallMs(): number;
  after(delayMs: number, action: () => void): Cancel;
  /** Runs once the input that has already arrived has been handled, so that work is batched. */
  soon(action: () => void): void;
}

/** Node fires a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

/** Input is looked at this often while actions wait, so that many busy queues do not hold back each other's acks. */
const SLICE_MS = 2;
const waiting: (() => void)[] = [];
let isScheduled = false;

function runSlice(): void {
  const untilMs = performance.now() + SLICE_MS;
  for (let left = waiting.length; left > 0; left--) {
    waiting.shift()?.();
    if (left > 1 && performance.now() >= untilMs) break;
  }
  isScheduled = waiting.length > 0;
  if (isScheduled) setImmediate(runSlice);
}

export const systemClock: Clock = {
  nowMs: () => performance.now(),
  wallMs: () => Date.now(),
  after(delayMs, action) {
    const timer = setTimeout(action, Math.min(MAX_TIMER_MS, Math.max(0, Math.ceil(delayMs))));
    return () => clearTimeout(timer);
  },
  soon(action) {
    waiting.push(action);
    if (!isScheduled) setImmediate(runSlice);
    isScheduled = true;
  },
};

/** A wait that another part of the program can cut short. A ring with no one waiting is kept for the next wait. */
export class Bell {
  private rung = false;
  private wake: (() => void) | undefined;

  constructor(private readonly clock: Clock) {}

  ring(): void {
    if (this.wake === undefined) this.rung = true;
    else this.wake();
  }

  /** For one waiter at a time. */
  wait(maxMs: number): Promise<void> {
    if (this.rung) {
      this.rung = false;
      return Promise.resolve();
    }
    return new Promise((resolve) => {
      const cancel = this.clock.after(maxMs, () => this.ring());
      this.wake = () => {
        this.wake = undefined;
        cancel();
        resolve();
      };
    });
  }
}

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

/** The work's result, or undefined if it takes longer than `maxMs`. The work is not stopped. */
export async function within<T>(clock: Clock, maxMs: number, work: Promise<T>): Promise<T | undefined> {
  let cancel: Cancel | undefined;
  const late = new Promise<undefined>((resolve) => {
    cancel = clock.after(maxMs, () => resolve(undefined));
  });
  try {
    return await Promise.race([work, late]);
  } finally {
    cancel?.();
  }
}
