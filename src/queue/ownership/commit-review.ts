import { partitionName } from "../../core/partition-id.js";
import { NO_TOPIC_ID } from "../../log/log.js";
import { asLogError, LogError } from "../../log/log-error.js";
import type { QueueContext } from "../queue-context.js";
import type { Committer } from "./committer.js";
import type { KnownCommits } from "./known-commits.js";
import { VANISHED } from "./opening.js";
import type { OwnedPartition } from "./owned-partition.js";
import type { TopicWatch } from "./topic-watch.js";

const REVIEW_MS = 60_000;
/** With no topic ids, a commit that has vanished is the only sign that its topic has been made again. */
const REVIEW_WITHOUT_IDS_MS = 5000;

/** Reads the group's commits now and then, to notice any that have vanished and to know other replicas' positions. */
export class CommitReview {
  private reviewedAtMs: number;

  constructor(
    private readonly context: QueueContext,
    private readonly watch: TopicWatch,
    private readonly known: KnownCommits,
    private readonly committer: Committer,
    private readonly partitions: ReadonlyMap<string, OwnedPartition>,
    private readonly onReplaced: (owned: OwnedPartition) => void,
  ) {
    this.reviewedAtMs = context.clock.nowMs();
  }

  get dueAtMs(): number {
    const lacksIds = [...this.watch.topics.values()].some(({ id }) => id === NO_TOPIC_ID);
    return this.reviewedAtMs + (lacksIds ? REVIEW_WITHOUT_IDS_MS : REVIEW_MS);
  }

  async run(): Promise<void> {
    const { clock, logger } = this.context;
    this.reviewedAtMs = clock.nowMs();
    const all = this.watch.partitions;
    const committed = all.map((id) => {
      const owned = this.partitions.get(partitionName(id));
      return owned?.committedOffset === undefined ? undefined : owned;
    });
    const commits = await this.known.read(all).catch(asLogError);
    if (commits instanceof LogError) return;
    committed.forEach((owned, index) => {
      if (owned?.phase !== "active" || commits[index] !== undefined) return;
      if (owned.source.id === NO_TOPIC_ID) this.onReplaced(owned);
      else {
        logger.warn({ partition: owned.name }, `${VANISHED}, so it is stored again`);
        this.committer.storeAgain(owned);
        this.context.wake();
      }
    });
  }
}
