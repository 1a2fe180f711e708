import { setTimeout as sleep } from "node:timers/promises";
import type { JavaClient } from "../support/java-client.js";
import { range, seeded } from "../support/until.js";
import { HEADERS, LEASE_MS, messagesPerSecond, type Setup } from "./setup.js";
import { nowMs, type Produced } from "./story.js";

const STEP_MS = 400;

/** Writes a run's messages with Kafka's own producer. */
export class Traffic {
  /** The end offset of each partition. */
  readonly ends: number[];
  private readonly random: () => number;

  constructor(
    private readonly kafka: JavaClient,
    private readonly topic: string,
    private readonly setup: Setup,
    seed: number,
  ) {
    this.ends = range(setup.partitions).map(() => 0);
    this.random = seeded(seed + 1);
  }

  /** Writes a job to `partition` that outlasts its first lease, a backlog, and then a steady flow until the signal. */
  async flow(into: Produced[], partition: number, signal: AbortSignal) {
    const perSecond = messagesPerSecond(this.setup);
    const runUntilMs = String(Math.round(nowMs() + LEASE_MS + 500));
    const long = { ...this.draft([[HEADERS.runUntilMs, runUntilMs]]), key: null, partition };
    await this.write([long, ...range(2 * perSecond).map(() => this.draft())], into);
    while (!signal.aborted) {
      const drafts = range(Math.ceil((perSecond * STEP_MS) / 1000)).map(() => this.draft());
      await Promise.all([this.write(drafts, into), sleep(STEP_MS)]);
    }
  }

  private draft(headers: [string, string][] = []) {
    const { random, setup } = this;
    const perSecond = messagesPerSecond(setup);
    const isLarge = random() < Math.min(0.05, 1 / perSecond);
    // Enough of them that a fault is likely to catch a dead letter on its way.
    const poison = random() < Math.min(0.2, 20 / perSecond);
    return {
      key: random() < 0.05 ? null : `k${Math.floor(random() * setup.keys)}`,
      value: ".".repeat(isLarge ? setup.largeBytes : Math.floor(random() * (setup.usualBytes + 1))),
      headers: poison ? [...headers, [HEADERS.reject, "yes"] as [string, string]] : headers,
      poison,
    };
  }

  private async write(drafts: ReturnType<Traffic["draft"]>[], into: Produced[]) {
    const places = await this.kafka.produce(this.topic, drafts);
    drafts.forEach(({ key, value, headers, poison }, index) => {
      const { partition, offset } = places[index];
      into.push({ partition, offset, key, poison, bytes: [key ?? "", value, ...headers.flat()].join("").length });
      this.ends[partition] = Math.max(this.ends[partition], offset + 1);
    });
  }
}
