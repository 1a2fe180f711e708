import type { Committer } from "../ownership/committer.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import { type QueueContext, spawn } from "../queue-context.js";
import { Copier } from "./copier.js";
import type { Copies } from "./copies.js";
import { CopyRemover } from "./copy-remover.js";
import { RetentionWatch } from "./retention-watch.js";

/** The three tasks that keep a queue's waiting messages from Kafka's retention. */
export class Retention {
  readonly watch: RetentionWatch;
  readonly copier: Copier;
  private readonly remover: CopyRemover;

  constructor(
    private readonly context: QueueContext,
    copies: Copies,
    partitions: ReadonlyMap<string, OwnedPartition>,
    committer: Pick<Committer, "confirm" | "storeAgain">,
    shareBytes: () => number,
  ) {
    this.copier = new Copier(context, copies, committer, shareBytes);
    this.watch = new RetentionWatch(context, partitions, this.copier, copies);
    this.remover = new CopyRemover(context, copies, partitions, committer);
  }

  start(): void {
    for (const task of [this.watch, this.copier, this.remover]) spawn(this.context, task.run());
  }

  stop(): void {
    for (const task of [this.watch, this.copier, this.remover]) task.stop();
  }
}
