import type { EventEmitter } from "node:events";
import { describeJob, describeStuck, EVENT_NAMES, type WorkerEvents } from "./events.js";
import type { HeldJob } from "./held-job.js";
import type { Verdict } from "./job.js";
import { reasonOf } from "./reason.js";
import { meantBy, quote } from "./slips.js";
import { callListener, warn, warnOnce } from "./warnings.js";

/** Tells a worker's listeners what happens. Trouble that has no listener becomes a process warning. */
export class Reports {
  /** As last told. */
  stuckCount = 0;
  private isInOutage = false;

  constructor(private readonly emitter: EventEmitter) {
    emitter.on("newListener", checkEventName);
  }

  /** Returns whether anyone listens. No listener can keep another from its turn, or disturb the worker. */
  tell<Name extends keyof WorkerEvents>(name: Name, ...event: WorkerEvents[Name]): boolean {
    const listeners = this.emitter.rawListeners(name);
    for (const listener of listeners) callListener(name, () => Reflect.apply(listener, this.emitter, event));
    return listeners.length > 0;
  }

  connected(): void {
    this.isInOutage = false;
    this.tell("connected");
  }

  disconnected(event: WorkerEvents["disconnected"][0], url: string): void {
    if (!this.tell("disconnected", event) && !this.isInOutage)
      warn(`not connected to ${url}, and trying again: ${JSON.stringify(event.error.rawMessage)}`);
    this.isInOutage = true;
  }

  failed({ view: job }: HeldJob, error: unknown): void {
    if (!this.tell("failed", { job, error })) warn(describeJob(job, "the job failed", error));
  }

  split(jobs: readonly HeldJob[], error: unknown): void {
    if (!this.tell("split", { jobs: jobs.map(({ view }) => view), error }))
      warn(`a batch of ${jobs.length} jobs failed, and is tried in halves: ${JSON.stringify(reasonOf(error))}`);
  }

  lost({ view: job }: HeldJob, reason: string): void {
    if (!this.tell("lost", { job, reason })) warn(describeJob(job, "the lease was lost", reason));
  }

  unsettled({ view: job }: HeldJob, verb: Verdict["verb"], reason: string): void {
    if (!this.tell("unsettled", { job, verb, reason })) warn(describeJob(job, `its ${verb} did not count`, reason));
  }

  /** Only a change is told. */
  stuck(stuck: number, concurrency: number): void {
    const before = this.stuckCount;
    this.stuckCount = stuck;
    if (stuck === before || this.tell("stuck", { stuck, concurrency })) return;
    if (before === 0 || stuck === concurrency) warn(describeStuck({ stuck, concurrency }));
  }
}

function checkEventName(name: string | symbol): void {
  // Node's `once` and `on` listen for "error" by themselves.
  if (typeof name !== "string" || [...EVENT_NAMES.known, "error", "newListener", "removeListener"].includes(name))
    return;
  const meant = meantBy(name, EVENT_NAMES);
  const advice = meant === undefined ? `The events are ${EVENT_NAMES.known.join(", ")}` : `Did you mean "${meant}"?`;
  warnOnce(`a worker has no event ${quote(name)}. ${advice}`);
}
