import { backoffMs } from "../../core/policy.js";
import { NO_TOPIC_ID } from "../../log/log.js";
import { asLogError, LogError } from "../../log/log-error.js";
import { KAFKA_BACKOFF } from "../../log/surroundings.js";
import type { QueueContext } from "../queue-context.js";
import type { KnownCommits } from "./known-commits.js";
import type { Holding } from "./owned-partition.js";

/**
 * Holdings whose topic has no id, and has been called missing. It may be made again unnoticed. Kafka deletes a
 * topic's commits with it, so such a holding neither reads nor commits until its topic is back and its commit is
 * seen to be there still.
 */
export class Suspects {
  private readonly holdings = new Set<Holding>();
  private isChecking = false;

  constructor(
    private readonly context: QueueContext,
    private readonly known: KnownCommits,
    private readonly onReplaced: (holding: Holding) => void,
  ) {}

  add(holding: Holding): void {
    if (holding.source.id !== NO_TOPIC_ID || holding.phase !== "active") return;
    holding.isSuspect = true;
    this.holdings.add(holding);
    if (!this.isChecking) void this.run();
  }

  private async run(): Promise<void> {
    const { clock, random } = this.context;
    this.isChecking = true;
    for (let rounds = 1; this.holdings.size > 0; rounds++) {
      await new Promise<void>((resolve) => clock.after(backoffMs(KAFKA_BACKOFF, rounds, random), resolve));
      for (const holding of this.holdings) if (holding.phase === "gone") this.holdings.delete(holding);
      if (this.holdings.size > 0) await this.check([...this.holdings]).catch(asLogError);
      this.context.wake();
    }
    this.isChecking = false;
  }

  /** In this order, so that a commit counts only if it is there when the topic is. */
  private async check(holdings: readonly Holding[]): Promise<void> {
    const topics = await this.context.log.describeTopics([...new Set(holdings.map(({ topic }) => topic))]);
    const commits = await this.known.read(holdings);
    holdings.forEach((holding, index) => {
      const [topic, commit] = [topics.get(holding.topic), commits[index]];
      if (commit === undefined) this.onReplaced(holding);
      else if (commit instanceof LogError || topic === undefined || topic instanceof LogError) return;
      else holding.isSuspect = false;
      this.holdings.delete(holding);
    });
  }
}
