import { range } from "../support/until.js";
import type { Job, Step } from "./kafka.js";
import type { Feature, Plan } from "./plan.js";
import type { QueuePlan, Stage } from "./stage.js";

const MAX_BATCH_BYTES = 16 * 1024;

/** Writes the messages that a plan calls for, each with what its job will do. */
export class Producer {
  private readonly keys: readonly (string | null)[];

  constructor(
    private readonly stage: Stage,
    private readonly plan: Plan,
  ) {
    const many = range(200).map(String);
    this.keys = stage.chance.pick([["a", "a", "b", "c", "", null], ["a", "a", "a", "b"], many]);
  }

  /** What each queue starts with. */
  backlog() {
    const { plan } = this;
    const { chance } = this.stage;
    for (const queue of plan.queues) {
      const isFirst = queue === plan.queues[0];
      if (isFirst && this.has("crowd")) {
        // Enough to fill the budget with bookkeeping alone.
        const count = Math.min(2400, Math.floor((plan.maxBufferBytes / 320) * chance.pick([0.3, 1, 1])));
        const steps = chance.pick<Step[]>([
          ["hang"],
          ["drop", "ack"],
          ["drop", "ack"],
          [{ delayMs: 6000 }, "ack"],
          ["drop", "hang"],
          ["drop", "hang"],
          ["ack"],
        ]);
        this.write(queue, plan.maxBufferBytes > 1e6 && chance.happens(0.8) ? 300 : count, () => ({
          ...this.job(),
          bytes: 10,
          steps,
        }));
      } else if (isFirst && this.has("scatter")) {
        // Finishes among messages that wait, more finely mixed than a small checkpoint has room for.
        const share = chance.pick([0.05, 0.3, 0.6]);
        const waits = (): Step[] =>
          chance.happens(0.1)
            ? ["hang"]
            : [{ delayMs: chance.pick([300, 2000, 9000]) + chance.between(0, 999) }, "ack"];
        this.write(queue, chance.pick([120, 120, 400]), () => {
          const job = this.job();
          return { ...job, bytes: chance.pick([10, 10, 300]), steps: chance.happens(share) ? waits() : job.steps };
        });
      } else if (isFirst && this.has("large") && this.has("delays")) {
        const job = { bytes: plan.largeBytes, steps: [{ delayMs: 12_000 }, "ack"] as Step[] };
        for (const partition of range(queue.partitions)) this.stage.kafka.produce(queue.name, partition, [job]);
      }
      this.some(queue, chance.between(5, 30));
    }
  }

  /** Fewer for a queue with a low `rateLimit`, so that the run stays short. */
  some(queue: QueuePlan, count: number) {
    const most = 4 * Number(queue.texts.rateLimit) || Infinity;
    this.write(queue, Math.min(count, most), () => this.job());
  }

  /** Enough in large batches to keep a queue busy for a moment. */
  torrent(queue: QueuePlan) {
    const isSlow = queue.texts.ordering !== "none" || Number(queue.texts.rateLimit) > 0;
    if (isSlow || Number(queue.texts.maxInFlight) === 1) return this.some(queue, 10);
    const { chance } = this.stage;
    this.write(queue, 101, () =>
      chance.happens(0.2) ? this.job() : { bytes: chance.pick([null, 10, 100]), key: "a" },
    );
  }

  private has(feature: Feature) {
    return this.plan.features.has(feature);
  }

  private write({ name, partitions }: QueuePlan, count: number, makeJob: () => Job) {
    const { chance, kafka } = this.stage;
    for (let left = count; left > 0; ) {
      const partition = chance.between(0, partitions - 1);
      const most = Math.min(left, chance.pick(count > 100 ? [5, 20, 60] : [1, 1, 3, 12]));
      const jobs: Job[] = [];
      for (let bytes = 0; jobs.length < most && bytes < MAX_BATCH_BYTES; bytes += jobs.at(-1)?.bytes ?? 0)
        jobs.push(makeJob());
      kafka.produce(name, partition, jobs);
      left -= jobs.length;
      if (this.has("gaps") && chance.happens(0.3))
        kafka.log.partition({ topic: name, partition }).skip(chance.pick([1, 1, 3, 5000, 2 ** 33]));
    }
  }

  private schedule() {
    const { chance } = this.stage;
    if (chance.happens(0.06)) return chance.pick(["soon", "1800000005", "1800000005000000", "2027-01-15T08:00:00"]);
    return chance.pick([-5000, 200, 1500, 4000, 8000, 14_000]) + chance.between(0, 999);
  }

  private job(): Job {
    const { chance } = this.stage;
    const is = (feature: Feature, likelihood: number) => this.has(feature) && chance.happens(likelihood);
    const small = () => chance.pick([null, 0, 10, 100, 100, 400, 900]);
    const steps = (): Step[] | undefined => {
      if (is("lastAttempts", 0.08)) return ["drop", "hang"];
      if (is("hanging", 0.06)) return ["hang"];
      if (is("poison", 0.08)) return chance.pick<Step[]>([["drop"], ["drop", "ack"], ["drop", "hang"]]);
      if (is("delays", 0.1)) return [{ delayMs: chance.between(3000, 12_000) }, "ack"];
      if (is("rejects", 0.15)) return chance.pick<Step[]>([["reject"], ["reject"], ["retry"]]);
      return undefined;
    };
    return {
      bytes: is("large", 0.12) ? this.plan.largeBytes : small(),
      key: chance.pick(this.keys),
      steps: steps(),
      dueInMs: is("scheduled", this.has("scatter") ? 0.4 : 0.25) ? this.schedule() : undefined,
      mark: is("filter", 0.2) ? chance.pick(["unwanted", "unwanted", "broken"] as const) : undefined,
    };
  }
}
