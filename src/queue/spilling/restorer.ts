import type { Checkpoint, Spilled } from "../../core/checkpoint/checkpoint.js";
import { type Link, StateChain } from "../../core/checkpoint/state-chain.js";
import { decodeStateRecord, type RecordRef } from "../../core/checkpoint/state-record.js";
import type { Ledgers } from "../../core/partition/ledgers.js";
import type { Recovery } from "../../core/partition/recovery.js";
import { type PartitionId, partitionName } from "../../core/partition-id.js";
import { asLogError, LogError } from "../../log/log-error.js";
import { momentOf, type QueueContext } from "../queue-context.js";
import type { StateTopic, StoredRecord } from "./state-topic.js";

/** A broker that has just started says for a moment that no topic exists. */
const MIN_ABSENCE_MS = 5000;
/** Other work gets a turn after this many messages. */
const STEP_MESSAGES = 20_000;

/** What a spilled partition is opened from. */
export type Restored =
  | { readonly kind: "restored"; readonly recovery: Recovery; readonly chain: StateChain; readonly spilled: Spilled }
  /** Its records are gone or damaged. */
  | { readonly kind: "lost"; readonly why: string }
  | { readonly kind: "failed"; readonly error: LogError };

/** Reads the state of spilled partitions back from the state topic. */
export class Restorer {
  private absentSinceMs: number | undefined;

  constructor(
    private readonly context: QueueContext,
    private readonly topic: StateTopic,
    private readonly ledgers: Pick<Ledgers, "recover">,
  ) {}

  /** It gives up early once the result is no longer wanted. */
  async restore(id: PartitionId, checkpoint: Checkpoint, spilled: Spilled, isWanted: () => boolean): Promise<Restored> {
    try {
      const restored = await this.read(id, checkpoint, spilled, isWanted);
      this.absentSinceMs = undefined;
      return restored;
    } catch (thrown) {
      if (thrown instanceof RangeError) return { kind: "lost", why: `a record is damaged: ${thrown.message}` };
      const { kind, message, acl } = asLogError(thrown);
      const nowMs = this.context.clock.nowMs();
      this.absentSinceMs = kind === "missing" ? (this.absentSinceMs ?? nowMs) : undefined;
      if (kind === "corrupt" || nowMs >= (this.absentSinceMs ?? Infinity) + MIN_ABSENCE_MS)
        return { kind: "lost", why: message };
      const why = `${partitionName(id)} waits for its state, which is in topic "${this.topic.name}": ${message}`;
      const passes = kind === "missing" || kind === "out-of-range";
      return { kind: "failed", error: new LogError(passes ? "unreachable" : kind, why, { acl }) };
    }
  }

  private async read(
    id: PartitionId,
    checkpoint: Checkpoint,
    spilled: Spilled,
    isWanted: () => boolean,
  ): Promise<Restored> {
    const { topic, context } = this;
    const head = await topic.find(spilled.head);
    const { earlier, lap, writtenBelow } = decodeStateRecord(head.value);
    const recovery = this.ledgers.recover(id, checkpoint, momentOf(context));
    const links: Link[] = [];
    const apply = (ref: RecordRef, { key, value }: StoredRecord): void => {
      links.push({ ...ref, key, weight: recovery.apply(decodeStateRecord(value).patch) });
    };
    const checkWanted = (): void => {
      if (!isWanted()) throw new LogError("unreachable", "the partition has moved on");
    };
    while (links.length < earlier.length) {
      checkWanted();
      for (const record of await topic.read(earlier.slice(links.length)))
        apply(earlier[links.length] as RecordRef, record);
    }
    apply(spilled.head, head);
    recovery.changes.startFrom(writtenBelow);
    recovery.apply(spilled.patch);
    while (!recovery.lineUp(STEP_MESSAGES)) {
      await new Promise<void>((resolve) => context.clock.soon(resolve));
      checkWanted();
    }
    return { kind: "restored", recovery, chain: new StateChain(links, lap), spilled };
  }
}
