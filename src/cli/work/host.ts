import { setTimeout as sleep } from "node:timers/promises";
import type { Worker } from "../../worker/index.js";
import { timeIsUp } from "../../worker/runner.js";
import { isWorkingFolderGone, type Program, REJECT_EXIT_CODE } from "./program.js";
import { type Ending, type ProgramJob, runProgram, type Surroundings } from "./run-program.js";
import { mayBeHostsFault, Suspicion } from "./suspicion.js";

const FIRST_WAIT_MS = 1000;
const MAX_WAIT_MS = 16_000;

/** Runs jobs, and tells this host's trouble from a message's. For the host's, it releases the message and takes none for a while. */
export class Host {
  /** Why no job can ever work here again. */
  fatal: string | undefined;
  private readonly suspicion = new Suspicion();
  private waitMs = FIRST_WAIT_MS;
  /** Set while it takes no messages. Aborting it cuts the wait short. */
  private waiting: AbortController | undefined;

  constructor(
    private readonly program: Program,
    private readonly surroundings: Surroundings,
    private readonly worker: () => Worker,
  ) {}

  async run(job: ProgramJob): Promise<void> {
    const { program, suspicion, surroundings } = this;
    const { log } = surroundings;
    if (log.isFull) {
      void this.pause("the log is not being read. Taking no messages until it is", () => log.flushed);
      return job.release();
    }
    const [number, { version }] = [suspicion.start(), program];
    let ending: Ending;
    try {
      ending = await runProgram(surroundings, job);
    } catch (error) {
      if (!job.signal.aborted) this.backOff(program.explainStart(error as NodeJS.ErrnoException));
      return job.release();
    }
    const { code, signal, said, late } = ending;
    const message = `${job.topic}-${job.partition}-${job.offset}`;
    if (late?.wasHeldUp && suspicion.excuse(message)) return job.release();
    if (late !== undefined) throw new Error(timeIsUp(surroundings.timeoutMs as number));
    const reason = [code === null ? `killed by ${signal}` : `exit ${code}`, said].filter(Boolean).join(": ");
    const hasFailed = code !== 0 && code !== REJECT_EXIT_CODE && !job.signal.aborted;
    if (hasFailed && this.isEndedWithWorker(ending)) return job.release();
    const missing = hasFailed ? program.explainFailure(said) : undefined;
    if (missing !== undefined) {
      this.backOff(missing);
      return job.release();
    }
    if (hasFailed && program.wasReplacedUnder(said, version) && suspicion.excuse(message)) {
      log.say(`a job failed while its script was being replaced, and is released: ${JSON.stringify(reason)}`);
      return job.release();
    }
    if (hasFailed && mayBeHostsFault(ending)) {
      // The wait does not grow, and comes once for each message, since it may be the messages that are at fault.
      if (suspicion.add(number, message) && suspicion.excuse(message)) {
        const hint = code === 126 || code === 127 ? "" : ", as when standard output has lost its reader";
        this.waitMs = FIRST_WAIT_MS;
        this.backOff(`job after job ends with ${JSON.stringify(reason)}${hint}`);
        return job.release();
      }
    } else if (suspicion.clear(number)) {
      // The host works, and has room for one more program.
      this.waitMs = FIRST_WAIT_MS;
      this.waiting?.abort();
    }
    if (code === REJECT_EXIT_CODE) job.reject(reason);
    if (code !== 0) throw new Error(reason);
  }

  /** A service manager signals every process of a service, not only the first. */
  private isEndedWithWorker({ code, signal }: Ending): boolean {
    return (signal === "SIGTERM" || code === 128 + 15) && this.worker().status().state === "stopping";
  }

  private backOff(trouble: string): void {
    if (this.waiting !== undefined) return;
    const { program, waitMs } = this;
    const until = program.obstacle === undefined ? `for ${waitMs / 1000} s` : "until it is back";
    this.waitMs = Math.min(MAX_WAIT_MS, 2 * waitMs);
    void this.pause(`${trouble}. Taking no messages ${until}`, async (signal) => {
      await sleep(waitMs, undefined, { signal }).catch(() => undefined);
      while (program.obstacle !== undefined && !isWorkingFolderGone()) await sleep(FIRST_WAIT_MS);
      if (!isWorkingFolderGone()) return;
      this.fatal = `${trouble}. The working folder has been removed, so start this command again in the new one`;
      void this.worker().stop();
    });
  }

  private async pause(why: string, wait: (cutShort: AbortSignal) => Promise<void>): Promise<void> {
    if (this.waiting !== undefined) return;
    this.waiting = new AbortController();
    this.surroundings.log.say(why);
    await Promise.all([this.worker().pause(), wait(this.waiting.signal)]);
    this.waiting = undefined;
    await this.worker().resume();
  }
}
