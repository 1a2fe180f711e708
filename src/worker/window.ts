import type { Settings } from "./options.js";

/** How long a lease may wait for a place that a stuck handler has. */
const BEHIND_STUCK_MS = 250;

/** One look at a worker's jobs. */
export interface Load {
  /** Handlers that are running, and those of them that have lost their leases and go on. */
  readonly running: number;
  readonly stuck: number;
  /** The lease that has waited longest. */
  readonly oldest: { readonly waitedMs: number; readonly durationMs: number } | undefined;
  /** How often a place has been taken, since the start. */
  readonly starts: number;
}

/** What a stream asks for. */
export interface WindowSize {
  readonly maxMessages: number;
  readonly prefetch: number;
}

/**
 * Says how many leases a worker should ask for. Usually that is its places and its prefetch. Once a lease has had to
 * wait too long for a place, the window is **lean**: only the places that are not stuck. It stays so until jobs are quick again.
 */
export class Window {
  private isLean = false;
  private patienceMs = Infinity;
  private sample = { atMs: 0, starts: 0 };

  constructor(private readonly settings: Settings) {}

  get full(): WindowSize {
    const { maxMessages, declaredPrefetch } = this.settings;
    return { maxMessages, prefetch: declaredPrefetch };
  }

  /** It shrinks only for a reason, since each change takes a new stream. */
  wanted(current: WindowSize, { running, stuck, oldest, starts }: Load, nowMs: number): WindowSize {
    const { concurrency, batchSize, prefetchWaitMs } = this.settings;
    const lean = { maxMessages: (concurrency - stuck) * batchSize, prefetch: 0 };
    if (oldest !== undefined) this.patienceMs = Math.min(prefetchWaitMs, oldest.durationMs / 3);
    const patienceMs = stuck > 0 ? Math.min(BEHIND_STUCK_MS, this.patienceMs) : this.patienceMs;
    if (stuck === concurrency || (running === concurrency && oldest !== undefined && oldest.waitedMs >= patienceMs)) {
      this.isLean = true;
      this.sample = { atMs: nowMs, starts };
      return lean.maxMessages < current.maxMessages ? lean : current;
    }
    if (this.isLean && stuck === 0 && this.areJobsQuick(starts, nowMs)) this.isLean = false;
    const most = this.isLean ? lean : this.full;
    return most.maxMessages > current.maxMessages ? most : current;
  }

  /** Whether every place has been taken twice in the time that a lease may wait. */
  private areJobsQuick(starts: number, nowMs: number): boolean {
    const { concurrency, prefetchWaitMs } = this.settings;
    if (starts - this.sample.starts >= 2 * concurrency) return true;
    if (nowMs - this.sample.atMs >= Math.min(prefetchWaitMs, this.patienceMs)) this.sample = { atMs: nowMs, starts };
    return false;
  }
}
