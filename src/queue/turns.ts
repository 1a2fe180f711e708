import type { Cancel, Clock } from "../log/clock.js";

/** Runs a queue's turn soon after anything has asked for one, and when the last turn said. Many asks share one turn. */
export class Turns {
  private isAsked = false;
  private isStopped = false;
  private timer: { readonly atMs: number; readonly cancel: Cancel } | undefined;

  constructor(
    private readonly clock: Clock,
    /** Returns when to be called again at the latest. */
    private readonly turn: (nowMs: number) => number,
  ) {}

  ask(): void {
    if (this.isAsked) return;
    this.isAsked = true;
    this.clock.soon(() => this.run());
  }

  stop(): void {
    this.isStopped = true;
    this.timer?.cancel();
  }

  private run(): void {
    this.isAsked = false;
    if (this.isStopped) return;
    const nowMs = this.clock.nowMs();
    const atMs = this.turn(nowMs);
    if (atMs <= nowMs) this.ask();
    // A timer that turns out too early costs one empty turn, which is cheaper than moving it each time.
    else if (atMs < (this.timer?.atMs ?? Infinity)) {
      this.timer?.cancel();
      const cancel = this.clock.after(atMs - nowMs, () => {
        this.timer = undefined;
        this.ask();
      });
      this.timer = { atMs, cancel };
    }
  }
}
