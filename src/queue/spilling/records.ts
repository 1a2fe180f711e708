import { StateChain } from "../../core/checkpoint/state-chain.js";
import { encodeStateKey, type RecordRef } from "../../core/checkpoint/state-record.js";
import type { Moment } from "../../core/moment.js";
import type { TakenPatch } from "../../core/partition/journal.js";
import { asLogError, type LogError } from "../../log/log-error.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { StateTopic } from "./state-topic.js";

/** One partition's records in the state topic: those that hold its state, and those that wait for their tombstones. */
export class Records {
  /** Keys that are of no use once a commit that is prepared from now on has been confirmed. */
  private unused: string[];
  /** Keys that a commit may go on naming until the chain is complete again. */
  private replaced: string[] = [];
  private isComplete: boolean;
  private serial = 0;

  constructor(
    private readonly topic: StateTopic,
    private readonly group: string,
    private readonly owned: OwnedPartition,
    private chain = new StateChain(),
    unused: readonly string[] = [],
  ) {
    this.isComplete = chain.links.length > 0;
    this.unused = [...unused];
  }

  /** The newest record, if it and the ledger's unwritten changes together hold everything. */
  get head(): RecordRef | undefined {
    return this.isComplete ? this.chain.links.at(-1) : undefined;
  }

  get oldest(): RecordRef | undefined {
    return this.chain.links[0];
  }

  get allKeys(): string[] {
    return [...this.unused, ...this.replaced, ...this.chain.links.map(({ key }) => key)];
  }

  isOverweight(checkpointBytes: number): boolean {
    return this.chain.isOverweight(this.owned.ledger.journal.openCount, checkpointBytes);
  }

  /** For a commit that is being prepared. The function is to be called once Kafka has confirmed that commit. */
  planRemoval(): () => void {
    const count = this.unused.length;
    return () => this.topic.remove(this.unused.splice(0, count));
  }

  /** The ledger's next changes. The first patch after a complete one repeats some old state too. */
  take(moment: Moment, maxBytes: number, checkpointBytes: number, isFirst = this.isComplete): TakenPatch {
    const { journal } = this.owned.ledger;
    const rewrite = isFirst
      ? this.chain.nextRewrite(journal.openCount, journal.changeCount, checkpointBytes)
      : undefined;
    return journal.take(moment, maxBytes, rewrite);
  }

  /**
   * One at a time. It gives "overtaken" if the records were started over or given up meanwhile, and "lost" if the
   * earlier ones turn out to be gone.
   */
  async write(patch: TakenPatch): Promise<"written" | "overtaken" | "lost" | LogError> {
    const { chain, owned, group, isComplete } = this;
    const { topic, partition, source, ledger } = owned;
    const key = encodeStateKey({
      ...ledger.lineage,
      group,
      topic,
      partition,
      topicId: source.id,
      serial: this.serial++,
    });
    const { value, written } = chain.extend(patch);
    this.isComplete = false;
    const offset = await this.topic.write(key, value).catch(asLogError);
    if (typeof offset === "number" ? chain !== this.chain : offset.inDoubt) this.topic.remove([key]);
    if (chain !== this.chain) return "overtaken";
    if (typeof offset !== "number") {
      patch.putBack();
      this.isComplete = isComplete;
      return offset;
    }
    // An offset that is not above the last shows that the topic has been made again, or cut.
    if (offset <= (chain.links.at(-1)?.offset ?? -1)) {
      this.topic.remove([key]);
      this.startOver();
      return "lost";
    }
    this.unused.push(...written(offset, key).map((link) => link.key));
    if (patch.isComplete) this.unused.push(...this.replaced.splice(0));
    this.isComplete = patch.isComplete;
    return "written";
  }

  /** Has the next patches hold everything. */
  startOver(): void {
    this.replaced.push(...this.chain.links.map(({ key }) => key));
    this.chain = new StateChain();
    this.isComplete = false;
    this.owned.ledger.journal.startOver();
  }

  /** No later commit names any of them. */
  giveUp(): void {
    this.startOver();
    this.unused.push(...this.replaced.splice(0));
  }
}
