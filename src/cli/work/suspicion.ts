import type { Ending } from "./run-program.js";

/** From a shell or the loader: a command or a library is missing, or cannot be run. Or, with 141, a pipe has no reader. */
const HOST_CODES = [126, 127, 128 + 13];
/** The host is suspected once so many messages, started one after another, have ended so. */
const STREAK = 3;
const MAX_REMEMBERED = 2000;

export function mayBeHostsFault({ code, signal }: Ending): boolean {
  return signal === "SIGPIPE" || HOST_CODES.includes(code ?? 0);
}

/**
 * Weighs endings that either the host or a message can cause. It goes by the order of starts, since such jobs end
 * sooner than sound ones, and would always seem to come in a row.
 */
export class Suspicion {
  private starts = 0;
  /** The messages that have ended so, by the number of their start. */
  private readonly failed = new Map<number, string>();
  private readonly excused = new Set<string>();
  /** The first start of the streak, while the host is suspected. */
  private since: number | undefined;

  /** Gives the job its number. */
  start(): number {
    return this.starts++;
  }

  /** A job has ended in another way. Returns whether that speaks for the host: one from before the streak does not. */
  clear(number: number): boolean {
    if (number < (this.since ?? 0)) return false;
    this.since = undefined;
    return true;
  }

  /** Returns whether the host is suspected now. */
  add(number: number, message: string): boolean {
    this.failed.set(number, message);
    forgetOldest(this.failed);
    for (let from = number - STREAK + 1; from <= number; from++) {
      const messages = new Set(Array.from({ length: STREAK }, (_, index) => this.failed.get(from + index)));
      if (messages.size === STREAK && !messages.has(undefined)) this.since ??= from;
    }
    return this.since !== undefined;
  }

  /** True once for each message, so that one which causes this still uses up its attempts. */
  excuse(message: string): boolean {
    if (this.excused.has(message)) return false;
    forgetOldest(this.excused.add(message));
    return true;
  }
}

function forgetOldest<Key>(items: Map<Key, unknown> | Set<Key>): void {
  if (items.size > MAX_REMEMBERED) items.delete(items.keys().next().value as Key);
}
