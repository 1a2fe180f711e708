import { setTimeout as sleep } from "node:timers/promises";
import { onTestFinished } from "vitest";
import type { Job } from "../../src/worker/index.js";
import { kafka } from "../support/shared-kafka.js";
import { seeded, until } from "../support/until.js";

const KEYS = 50;
const FILL_MESSAGES = 100;
const BACKLOG_MESSAGES = 1000;
const MAX_MESSAGES = 200_000;
const MAX_JOB_MS = 60;
const RETRY_EVERY = 97;

/**
 * Keeps a backlog in some topics, and handles it with jobs of uneven length, a few of which fail once.
 * In each topic, the messages of a key are n, n + KEYS, n + 2 × KEYS and so on, so a job can tell whether it is next.
 */
export class SteadyLoad {
  readonly violations: string[] = [];
  produced = 0;
  finished = 0;
  private readonly nextOfKey = new Map<string, number>();
  private readonly runningKeys = new Set<string>();
  private readonly retried = new Set<string>();
  private readonly random = seeded(1);
  private readonly producing: Promise<void>;
  private isStopped = false;

  constructor(topics: string[]) {
    this.producing = this.produce(topics).catch((error) => void this.violations.push(`the producer: ${error}`));
    onTestFinished(() => this.stop());
  }

  /** Stops the producer. Jobs go on. */
  stop() {
    this.isStopped = true;
    return this.producing;
  }

  async handle(job: Job<string | null>) {
    const n = Number(job.value);
    const key = `${job.topic} ${job.keyText}`;
    const next = this.nextOfKey.get(key) ?? n % KEYS;
    if (n < next) this.violations.push(`${key}: ${n} was repeated`);
    if (n > next) this.violations.push(`${key}: ${n} came before ${next}`);
    if (this.runningKeys.has(key)) this.violations.push(`${key}: ${n} ran beside another`);
    this.runningKeys.add(key);
    await sleep(this.random() * MAX_JOB_MS);
    this.runningKeys.delete(key);
    if (n % RETRY_EVERY === 0 && !this.retried.has(`${key} ${n}`)) {
      this.retried.add(`${key} ${n}`);
      return job.retry({ delayMs: 200 });
    }
    this.nextOfKey.set(key, n + KEYS);
    this.finished++;
  }

  private async produce(topics: string[]) {
    for (let round = 0; this.produced < MAX_MESSAGES; round++) {
      for (const topic of topics) {
        await until(() => this.isStopped || this.produced - this.finished < BACKLOG_MESSAGES);
        if (this.isStopped) return;
        await kafka.fill(topic, FILL_MESSAGES, { from: round * FILL_MESSAGES, keys: KEYS });
        this.produced += FILL_MESSAGES;
      }
    }
  }
}
