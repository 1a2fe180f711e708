import { backoffMs } from "../../core/policy.js";
import { sleep } from "../../log/clock.js";
import { NO_TOPIC_ID } from "../../log/log.js";
import { asLogError, LogError } from "../../log/log-error.js";
import { KAFKA_BACKOFF } from "../../log/surroundings.js";
import { type QueueContext, spawn } from "../queue-context.js";
import type { KnownCommits } from "./known-commits.js";
import type { OwnedPartition } from "./owned-partition.js";

/**
 * Partitions whose topic has no id, and has been called missing. It may be made again unnoticed. Kafka deletes a
 * topic's commits with it, so such a partition neither reads nor commits until its topic is back and its commit is
 * seen to be there still.
 */
export class Suspects {
  private readonly partitions = new Set<OwnedPartition>();
  private isChecking = false;

  constructor(
    private readonly context: QueueContext,
    private readonly known: KnownCommits,
    private readonly onReplaced: (owned: OwnedPartition) => void,
  ) {}

  add(owned: OwnedPartition): void {
    if (owned.source.id !== NO_TOPIC_ID || owned.phase !== "active") return;
    owned.isSuspect = true;
    this.partitions.add(owned);
    if (!this.isChecking) spawn(this.context, this.run());
  }

  private async run(): Promise<void> {
    const { clock, random } = this.context;
    this.isChecking = true;
    for (let rounds = 1; this.partitions.size > 0; rounds++) {
      await sleep(clock, backoffMs(KAFKA_BACKOFF, rounds, random));
      for (const owned of this.partitions) if (owned.phase === "gone") this.partitions.delete(owned);
      if (this.partitions.size > 0) await this.check([...this.partitions]).catch(asLogError);
      this.context.wake();
    }
    this.isChecking = false;
  }

  /** In this order, so that a commit counts only if it is there when the topic is. */
  private async check(partitions: readonly OwnedPartition[]): Promise<void> {
    const topics = await this.context.log.describeTopics([...new Set(partitions.map(({ topic }) => topic))]);
    const commits = await this.known.read(partitions);
    partitions.forEach((owned, index) => {
      const [topic, commit] = [topics.get(owned.topic), commits[index]];
      if (commit === undefined) this.onReplaced(owned);
      else if (commit instanceof LogError || topic === undefined || topic instanceof LogError) return;
      else owned.isSuspect = false;
      this.partitions.delete(owned);
    });
  }
}
