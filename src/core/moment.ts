/** One moment on both clocks: the steady one that timers use, and the one that other servers share. */
export interface Moment {
  readonly nowMs: number;
  readonly wallMs: number;
}
