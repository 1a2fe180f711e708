import { constants } from "node:os";
import { InputStopped } from "../read-lines.js";
import type { InputMessage } from "./input-message.js";
import { were } from "./were.js";

const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;
const MAX_SEND_MS = 20_000;
/** `timeout` and npm each pass one signal on twice. A repeat that comes this soon is not a second signal. */
const ECHO_MS = 250;

type Batch = readonly InputMessage[];

/**
 * What a signal does to the publishing of a stream. Lines that were taken from a pipe exist nowhere else, so they are
 * sent, or else counted, before the process dies of that signal.
 */
export class Interruption {
  private readonly abort = new AbortController();
  private first: { readonly signal: NodeJS.Signals; readonly atMs: number } | undefined;
  private readCount = 0;
  private unfinishedLines = 0;

  constructor(private readonly publishedCount: () => number) {}

  get hasBegun(): boolean {
    return this.first !== undefined;
  }

  /** Signals are caught from this call on. `read` must soon end, or throw InputStopped, once `stop` aborts. */
  async *guard(read: (stop: AbortSignal) => AsyncIterator<Batch>): AsyncGenerator<Batch> {
    for (const signal of SIGNALS) process.on(signal, this.onSignal);
    const source = read(this.abort.signal);
    const waiting: Batch[] = [];
    let end: { readonly error?: unknown } | undefined;
    const pull = async (): Promise<void> => {
      try {
        const { done, value } = await source.next();
        if (done) end ??= {};
        else {
          waiting.push(value);
          this.readCount += value.length;
        }
      } catch (error) {
        if (error instanceof InputStopped) this.unfinishedLines = error.unfinishedLines;
        end = error instanceof InputStopped ? {} : { error };
      }
    };
    // The rest is counted at once, since the call that is under way may never be answered.
    this.abort.signal.addEventListener("abort", async () => {
      while (end === undefined) await pull();
    });
    while (waiting.length > 0 || end === undefined) {
      const batch = waiting.shift();
      if (batch === undefined) await pull();
      else yield batch;
    }
    if (end.error !== undefined) throw end.error;
  }

  /** Stops catching signals. If one has come, it says what became of the input and ends the process. */
  finish(): void {
    if (this.first !== undefined) this.report(this.first.signal);
    for (const signal of SIGNALS) process.off(signal, this.onSignal);
    if (this.first === undefined) return;
    const { signal } = this.first;
    process.kill(process.pid, signal);
    // The first process of a container does not die of a signal that it leaves uncaught.
    process.exit(128 + constants.signals[signal]);
  }

  private report(signal: NodeJS.Signals): void {
    const unconfirmed = this.readCount - this.publishedCount();
    const sentences = [`stopped by ${signal}.`, `${were(this.publishedCount(), "message")} published.`];
    if (unconfirmed > 0) sentences.push(`${were(unconfirmed, "message")} read but not sent, or not confirmed.`);
    if (this.unfinishedLines > 0)
      sentences.push(`${were(this.unfinishedLines, "line")} not sent, since the rest of that message had not come.`);
    console.error(`sublet: ${sentences.join(" ")}`);
  }

  private readonly onSignal = (signal: NodeJS.Signals): void => {
    if (this.first === undefined) {
      this.first = { signal, atMs: performance.now() };
      setTimeout(() => {
        console.error(`sublet: the server has not answered in ${MAX_SEND_MS / 1000} s`);
        this.finish();
      }, MAX_SEND_MS);
      this.abort.abort();
    } else if (signal !== this.first.signal || performance.now() - this.first.atMs > ECHO_MS) this.finish();
  };
}
