import { setTimeout as sleep } from "node:timers/promises";
import type { Job, Worker } from "../../worker/index.js";
import type { Program } from "./program.js";
import { type Ending, runProgram, type Surroundings } from "./run-program.js";

/** EX_DATAERR in sysexits.h: the input is at fault. */
export const REJECT_EXIT_CODE = 65;
/** From a shell or the loader: a command or a library is missing, or cannot be run. A message can cause that too. */
const NOT_FOUND_CODES = [126, 127];
/** That is blamed on the host once so many messages in a row have ended so. */
const SUSPICIOUS_STREAK = 3;
const FIRST_WAIT_MS = 1000;
const MAX_WAIT_MS = 16_000;

type ProgramJob = Job<Uint8Array | null>;

/** Runs jobs, and tells this host's trouble from a message's. For the host's, it releases the message and takes none for a while. */
export class Host {
  /** Why no job can ever work here again. */
  fatal: string | undefined;
  private waitMs = FIRST_WAIT_MS;
  private isWaiting = false;
  private readonly notFound = new Set<string>();

  constructor(
    private readonly program: Program,
    private readonly surroundings: Surroundings,
    private readonly worker: () => Worker,
    private readonly say: (line: string) => void,
  ) {}

  async run(job: ProgramJob): Promise<void> {
    let ending: Ending;
    try {
      ending = await runProgram(this.surroundings, job);
    } catch (error) {
      return this.standBy(job, this.program.explainStart(error as NodeJS.ErrnoException));
    }
    const { code, signal, said, outputFailure } = ending;
    const reason = [code === null ? `killed by ${signal}` : `exit ${code}`, said].filter(Boolean).join(": ");
    if (outputFailure !== undefined && code === 0) {
      this.fatal ??= `standard output cannot be written (${outputFailure.code}). The jobs that lost output were released`;
      void this.worker().stop();
      return job.release();
    }
    if (code === REJECT_EXIT_CODE) job.reject(reason);
    else if (code !== 0 && !job.signal.aborted) {
      if (this.isEndedWithWorker(ending)) return job.release();
      const trouble = this.program.explainFailure(said) ?? this.suspect(job, code, reason);
      if (trouble !== undefined) return this.standBy(job, trouble);
    }
    if (!NOT_FOUND_CODES.includes(code ?? 0) && !this.isWaiting) {
      this.notFound.clear();
      this.waitMs = FIRST_WAIT_MS;
    }
    if (code !== 0) throw new Error(reason);
  }

  /** A service manager signals every process of a service, not only the first. */
  private isEndedWithWorker({ code, signal }: Ending): boolean {
    return (signal === "SIGTERM" || code === 128 + 15) && this.worker().status().state === "stopping";
  }

  /** After the longest wait the attempts count again, so that messages which cause this cannot hold up the queue for ever. */
  private suspect({ topic, partition, offset }: ProgramJob, code: number | null, reason: string): string | undefined {
    if (!NOT_FOUND_CODES.includes(code ?? 0)) return undefined;
    if (this.notFound.size < SUSPICIOUS_STREAK) this.notFound.add(`${topic}-${partition}-${offset}`);
    if (this.notFound.size < SUSPICIOUS_STREAK) return undefined;
    const trouble = `job after job ends with ${JSON.stringify(reason)}`;
    if (this.waitMs < MAX_WAIT_MS) return trouble;
    void this.wait(trouble);
    return undefined;
  }

  private standBy(job: ProgramJob, trouble: string): void {
    job.release();
    void this.wait(trouble);
  }

  private async wait(trouble: string): Promise<void> {
    if (this.isWaiting) return;
    const { program, waitMs } = this;
    this.isWaiting = true;
    const until = program.obstacle === undefined ? `for ${waitMs / 1000} s` : "until it is back";
    this.say(`${trouble}. Taking no messages ${until}`);
    await this.worker().pause();
    await sleep(waitMs);
    while (program.obstacle !== undefined) await sleep(FIRST_WAIT_MS);
    this.waitMs = Math.min(MAX_WAIT_MS, 2 * waitMs);
    this.isWaiting = false;
    await this.worker().resume();
  }
}
