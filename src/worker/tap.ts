import { setTimeout as sleep } from "node:timers/promises";
import type { Intake } from "./intake.js";
import type { Outbox } from "./outbox.js";
import { MIN_TICK_MS } from "./ticker.js";
import type { WindowSize } from "./window.js";

/** Before the stream is closed: how long it must be quiet, and how long that is waited for. */
const QUIET_MS = 50;
const MAX_QUIETING_MS = 1000;
/** For its end to reach the server. Through a proxy, a verdict or the next stream could overtake that, and have it refilled. */
const CLOSING_MS = 100;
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
    this.change(async (wasOpen) => {
      this.intake.close();
      this.host.releaseWaiting("all");
      if (wasOpen) await sleep(CLOSING_MS);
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
      intake.size = size;
      intake.open();
      return;
    }
    if (performance.now() < this.resizesFromMs || !this.isSafe(size)) return;
    this.isResizing = true;
    this.change(async () => {
      if (this.isOn && this.isSafe(size)) await this.reopen(size);
      else this.resizesFromMs = performance.now() + IDLE_MS;
      this.isResizing = false;
    });
  }

  /** A stream's size is fixed, so this takes a new one, or none for a size of 0. */
  private async reopen(size: WindowSize): Promise<void> {
    const { intake } = this;
    if (size.maxMessages < intake.size.maxMessages) this.host.releaseWaiting("surplus");
    intake.close(size.maxMessages > 0);
    intake.size = size;
    await sleep(CLOSING_MS);
    if (this.isOn) intake.open();
  }

  /** A stream that is not full has no need to grow. */
  private isSafe({ maxMessages }: WindowSize): boolean {
    const { isConnected, isAsking, size } = this.intake;
    if (!isConnected || isAsking) return false;
    if (maxMessages === 0 || this.host.countLive() >= size.maxMessages) return true;
    return maxMessages < size.maxMessages && performance.now() - this.lastLeaseAtMs >= IDLE_MS;
  }

  private change(act: (wasOpen: boolean) => Promise<void>): void {
    const { intake, outbox } = this;
    const isOpen = (): boolean => intake.isConnected || intake.isAsking;
    this.changes = this.changes.then(async () => {
      outbox.hold(true);
      const startedAtMs = performance.now();
      for (let busyAtMs = startedAtMs; isOpen(); await sleep(MIN_TICK_MS)) {
        const nowMs = performance.now();
        busyAtMs = outbox.requestsOut > 0 || intake.isAsking ? nowMs : Math.max(busyAtMs, this.lastLeaseAtMs);
        if (nowMs - busyAtMs > QUIET_MS || nowMs - startedAtMs > MAX_QUIETING_MS) break;
      }
      await act(isOpen());
      outbox.hold(false);
    });
  }
}
