import type { Batch } from "../../core/message.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { QueueContext } from "../queue-context.js";

/** Adds up the messages that one read has shown to be gone, so that they share a line in the log. */
export class Gone {
  private compacted = 0;
  private lost = 0;

  add({ isLost }: Batch, count: number): void {
    if (isLost) this.lost += count;
    else this.compacted += count;
  }

  report({ logger }: QueueContext, { name: partition }: OwnedPartition): void {
    if (this.compacted > 0)
      logger.warn({ partition, missed: this.compacted }, "compaction removed messages while they waited");
    if (this.lost > 0) logger.warn({ partition, missed: this.lost }, "Kafka removed offsets before they were finished");
  }
}
