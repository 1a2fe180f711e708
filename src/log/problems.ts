import type { Logger } from "pino";
import type { LogError } from "./log-error.js";

/** What is wrong with a queue now, by where it was met. Each distinct text is logged once, and once when it ends. */
export class Problems {
  private readonly bySource = new Map<string, LogError>();
  private readonly counts = new Map<string, number>();

  constructor(private readonly logger: Logger) {}

  get all(): LogError[] {
    return [...new Map([...this.bySource.values()].map((error) => [error.message, error])).values()];
  }

  get(source: string): LogError | undefined {
    return this.bySource.get(source);
  }

  set(source: string, error: LogError | undefined): void {
    const before = this.bySource.get(source);
    if (before?.message === error?.message) return;
    if (error === undefined) this.bySource.delete(source);
    else {
      this.bySource.set(source, error);
      if (this.count(error, 1) === 1) this.logger[error.kind === "unreachable" ? "warn" : "error"](error.message);
    }
    if (before !== undefined && this.count(before, -1) === 0 && error === undefined) {
      this.logger.info({ was: before.message }, "a problem has cleared");
    }
  }

  private count({ message }: LogError, change: 1 | -1): number {
    const count = (this.counts.get(message) ?? 0) + change;
    if (count === 0) this.counts.delete(message);
    else this.counts.set(message, count);
    return count;
  }
}
