import type { HeldJob } from "./held-job.js";

/** The jobs that have not been settled. A hash table's upkeep would be most of the cost of a quick job. */
export class HeldJobs {
  private readonly jobs: HeldJob[] = [];

  get size(): number {
    return this.jobs.length;
  }

  /** A copy, in no order. */
  list(): HeldJob[] {
    return [...this.jobs];
  }

  /** Those whose leases are not known to be lost. */
  listLive(): HeldJob[] {
    return this.jobs.filter(({ isLost }) => !isLost);
  }

  get hasLive(): boolean {
    return this.jobs.some(({ isLost }) => !isLost);
  }

  add(job: HeldJob): void {
    job.heldIndex = this.jobs.push(job) - 1;
  }

  /** The job must be here. */
  delete({ heldIndex }: HeldJob): void {
    const last = this.jobs.pop() as HeldJob;
    if (last.heldIndex === heldIndex) return;
    last.heldIndex = heldIndex;
    this.jobs[heldIndex] = last;
  }
}
