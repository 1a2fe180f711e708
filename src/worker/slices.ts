const MIN_SLICE_JOBS = 32;
/** Handlers may keep the event loop for this long before acks and extensions get their turn. */
const SLICE_MS = 50;
/** The rest after a long slice, as a share of it. One turn of the loop is too few for a call to leave. */
const REST_SHARE = 1 / 50;

/**
 * Says how many jobs may start in one turn of the event loop, so that acks and extensions leave between them.
 *
 * That is half of a worker's window at most: quick jobs would otherwise all run before any ack left, and the worker and the server
 * would take turns waiting for each other. It is fewer if they block. A job may block only after its first `await`, when
 * its neighbours have started already, so a slice starts at one job and doubles while that proves quick.
 */
export class Slices {
  private readonly most: number;
  private size = 1;
  private started = 0;
  /** What this turn's jobs have taken, with the promises that they settled at once. */
  private busyMs = 0;
  /** Set from a start until those promises have run. */
  private busySinceMs: number | undefined = undefined;
  private isOver = false;

  constructor(
    window: number,
    private readonly next: () => void,
  ) {
    this.most = Math.max(MIN_SLICE_JOBS, Math.ceil(window / 2));
  }

  get isSpent(): boolean {
    return this.isOver;
  }

  /** Before a handler is called. */
  spend(jobs: number): void {
    if (this.started === 0) setImmediate(() => this.end());
    this.started += jobs;
    this.isOver ||= this.started >= this.size;
    if (this.busySinceMs !== undefined) return;
    this.busySinceMs = performance.now();
    queueMicrotask(() => process.nextTick(() => this.measure()));
  }

  /** After it has returned. */
  checkTime(): void {
    if (this.busySinceMs !== undefined) this.isOver ||= this.busyMs + performance.now() - this.busySinceMs > SLICE_MS;
  }

  private measure(): void {
    this.busyMs += performance.now() - (this.busySinceMs as number);
    this.busySinceMs = undefined;
    this.isOver ||= this.busyMs > SLICE_MS;
  }

  private end(): void {
    const { busyMs, started } = this;
    if (busyMs <= SLICE_MS) {
      if (started >= this.size) this.size = Math.min(this.most, 2 * started);
      this.renew();
      return;
    }
    this.size = Math.max(1, Math.min(this.most, Math.floor((started * SLICE_MS) / busyMs)));
    setTimeout(() => setImmediate(() => this.renew()), busyMs * REST_SHARE);
  }

  private renew(): void {
    this.started = 0;
    this.busyMs = 0;
    this.isOver = false;
    this.next();
  }
}
