import type { Checkpoint, Spilled } from "../../core/checkpoint/checkpoint.js";
import { type Link, StateChain } from "../../core/checkpoint/state-chain.js";
import { decodeStateRecord, type RecordRef } from "../../core/checkpoint/state-record.js";
import type { Ledgers } from "../../core/partition/ledgers.js";
import type { Recovery } from "../../core/partition/recovery.js";
import { type PartitionId, partitionName } from "../../core/partition-id.js";
import { asLogError, LogError } from "../../log/log-error.js";
import { MIN_ABSENCE_MS } from "../../log/surroundings.js";
import { momentOf, type QueueContext } from "../queue-context.js";
import type { StateTopic, StoredRecord } from "./state-topic.js";

/** Other work gets a turn after this many messages. */
const STEP_MESSAGES = 20_000;

/** What a spilled partition is opened from. It has no chain if its records were gone or damaged. */
export interface Restored {
  readonly recovery: Recovery;
  readonly chain?: StateChain | undefined;
  readonly spilled?: Spilled | undefined;
}

/** Reads the state of spilled partitions back from the state topic. */
export class Restorer {
  /** By partition: the commit whose records were last looked for in a topic that was called missing, and since when. */
  private readonly absences = new Map<string, { readonly writtenAtMs: number; readonly sinceMs: number }>();

  constructor(
    private readonly context: QueueContext,
    private readonly topic: StateTopic,
    private readonly ledgers: Pick<Ledgers, "recover">,
  ) {}

  /** It gives an error if it should be tried again, and gives up early once the result is no longer wanted. */
  async restore(
    id: PartitionId,
    checkpoint: Checkpoint,
    spilled: Spilled,
    isWanted: () => boolean,
  ): Promise<Restored | LogError> {
    const { context } = this;
    const found = await this.read(id, checkpoint, spilled, isWanted).catch((thrown: unknown) =>
      thrown instanceof RangeError
        ? new LogError("corrupt", `a record is damaged: ${thrown.message}`)
        : asLogError(thrown),
    );
    const nowMs = context.clock.nowMs();
    const isAbsent = found instanceof LogError && found.kind === "missing";
    const { writtenAtMs } = checkpoint;
    const before = this.absences.get(partitionName(id));
    const sinceMs = before?.writtenAtMs === writtenAtMs ? before.sinceMs : nowMs;
    if (isAbsent && isWanted()) this.absences.set(partitionName(id), { writtenAtMs, sinceMs });
    else this.absences.delete(partitionName(id));
    if (!(found instanceof LogError) || !isWanted()) return found;
    const { kind, message, acl } = found;
    if (kind !== "corrupt" && (!isAbsent || nowMs < sinceMs + MIN_ABSENCE_MS)) {
      const why = `${partitionName(id)} waits for its state, which is in topic "${this.topic.name}": ${message}`;
      return new LogError(isAbsent || kind === "out-of-range" ? "unreachable" : kind, why, { acl });
    }
    context.counters.statesLost++;
    context.logger.warn(
      { partition: partitionName(id), offset: checkpoint.edges[0], replayed: spilled.finishedCount },
      `starting from the committed offset, so what was finished above it runs again, because ${message}`,
    );
    return { recovery: this.ledgers.recover(id, checkpoint, momentOf(context)) };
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
    return { recovery, chain: new StateChain(links, lap), spilled };
  }
}
