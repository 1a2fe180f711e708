import { setTimeout as sleep } from "node:timers/promises";
import type { Intake } from "./intake.js";
import type { Outbox } from "./outbox.js";
import { MIN_TICK_MS } from "./ticker.js";
import type { WindowSize } from "./window.js";

/** Before the stream is closed: how long it must be quiet, and how long that is waited for. */
const QUIET_MS = 50;
const MAX_QUIETING_MS = 1000;
/** A stream that has room and has been sent nothing for this long is unlikely to have a lease on its way. */
const IDLE_MS = 1000;

export interface TapHost {
  /** The leases that the server counts against the stream. */
  countLive(): number;
  /** Releases the jobs that wait: all of them, or those that no place is free for. */
  releaseWaiting(which: "all" | "surplus"): void;
}

/**
 * Closes, opens and resizes a worker's stream, one change at a time. A lease that is on its way when a stream closes
 * is never seen, and has to expire. So verdicts are held back first, which stops the flow.
 */
export class Tap {
  lastLeaseAtMs = 0;
  private isOn = true;
  private changes: Promise<void> = Promise.resolve();
  private isResizing = false;
  private resizesFromMs = 0;

  constructor(
    private readonly intake: Intake,
    private readonly outbox: Outbox,
    private readonly host: TapHost,
  ) {}

  /** Resolves when the changes so far are over. */
  get settled(): Promise<void> {
    return this.changes;
  }

  turnOff(): void {
    this.isOn = false;
    this.change(() => {
      this.intake.close();
      this.host.releaseWaiting("all");
      return true;
    });
  }

  /** Only after `settled`. */
  turnOn(): void {
    this.isOn = true;
    this.intake.open();
  }

  /** Does nothing unless that is safe now, so the caller asks again and again. Only a size of 0 cannot wait. */
  resize(size: WindowSize): void {
    const { intake } = this;
    if (!this.isOn || this.isResizing || size === intake.size) return;
    if (intake.size.maxMessages === 0) {
      intake.resize(size);
      return;
    }
    if (performance.now() < this.resizesFromMs || !this.isSafe(size)) return;
    this.isResizing = true;
    this.change(() => {
      this.isResizing = false;
      if (!this.isOn || !this.isSafe(size)) {
        this.resizesFromMs = performance.now() + IDLE_MS;
        return false;
      }
      if (size.maxMessages < intake.size.maxMessages) this.host.releaseWaiting("surplus");
      intake.resize(size);
      return true;
    });
  }

  /** A stream that is not full has no need to grow. */
  private isSafe({ maxMessages }: WindowSize): boolean {
    const { isConnected, size } = this.intake;
    if (!isConnected) return false;
    if (maxMessages === 0 || this.host.countLive() >= size.maxMessages) return true;
    return maxMessages < size.maxMessages && performance.now() - this.lastLeaseAtMs >= IDLE_MS;
  }

  /** `act` returns whether it has closed the stream. */
  private change(act: () => boolean): void {
    const { intake, outbox } = this;
    this.changes = this.changes.then(async () => {
      outbox.hold(true);
      const startedAtMs = performance.now();
      for (let busyAtMs = startedAtMs; intake.isConnected; await sleep(MIN_TICK_MS)) {
        const nowMs = performance.now();
        busyAtMs = outbox.requestsOut > 0 ? nowMs : Math.max(busyAtMs, this.lastLeaseAtMs);
        if (nowMs - busyAtMs > QUIET_MS || nowMs - startedAtMs > MAX_QUIETING_MS) break;
      }
      const wasConnected = intake.isConnected;
      // Through a proxy, a verdict could overtake the stream's end, and have its place filled again.
      if (act() && wasConnected) await sleep(QUIET_MS);
      outbox.hold(false);
    });
  }
}
