import type { Hold } from "../../core/lease/hold.js";
import type { Ledger } from "../../core/partition/ledger.js";
import type { Ledgers } from "../../core/partition/ledgers.js";
import { sleep, within } from "../../log/clock.js";
import type { QueueContext } from "../queue-context.js";
import type { Spills } from "../spilling/spills.js";
import type { Committer } from "./committer.js";
import type { OwnedPartition } from "./owned-partition.js";

/** Of a hand-over's time, the most that goes to dead letters, and to learning how long a checkpoint may be. */
const FLUSH_SHARE = 0.7;
/** Of what is then left, the same for the state topic. The rest is for the last commit. */
const SPILL_SHARE = 0.7;
const SPILL_POLL_MS = 5;
/** For the look at whether the state topic still has what it was given. */
const AUDIT_SHARE = 0.1;
const COPY_SHARE = 0.3;

/** What has to be done with a partition's work in progress when it is handed over. */
export interface HandOver {
  /** Lets the dead letters that are due be written, for at most `maxMs`. Undefined if there are none. */
  flushDeadLetters(ledger: Ledger, maxMs: number): Promise<void> | undefined;
  /** The same for the copies that retention calls for. */
  flushCopies(owned: OwnedPartition, maxMs: number): Promise<void> | undefined;
  /** Goes on counting a live lease, whose next owner is not known yet. */
  follow(hold: Hold): void;
}

/** Ends a partition's term: its dead letters are written, then its state records, and then its last commit. */
export class LastCommit {
  constructor(
    private readonly context: QueueContext,
    private readonly ledgers: Pick<Ledgers, "close">,
    private readonly committer: Pick<Committer, "storeAgain" | "confirm" | "learnLimit">,
    private readonly spills: Pick<Spills, "of" | "audit" | "handOver">,
    private readonly work: HandOver,
  ) {}

  /** Resolves to whether Kafka confirmed every finish within `maxMs`. */
  async make(owned: OwnedPartition, maxMs: number): Promise<boolean> {
    const { clock } = this.context;
    const untilMs = clock.nowMs() + maxMs;
    const flushByMs = clock.nowMs() + maxMs * FLUSH_SHARE;
    if (owned.phase === "unverified") return false;
    owned.enter("closing");
    const spill = this.spills.of(owned);
    const auditing = spill.isSpilled ? within(clock, maxMs * AUDIT_SHARE, this.spills.audit()) : undefined;
    const flushing = this.work.flushDeadLetters(owned.ledger, maxMs * FLUSH_SHARE);
    const learning = this.committer.learnLimit(owned);
    const probing = learning && within(clock, maxMs * FLUSH_SHARE, learning);
    const copying = this.work.flushCopies(owned, maxMs * COPY_SHARE);
    if (flushing ?? auditing ?? probing ?? copying) await Promise.all([flushing, auditing, probing, copying]);
    // A dead letter may have come due during the other waits.
    const late = this.work.flushDeadLetters(owned.ledger, flushByMs - clock.nowMs());
    if (late !== undefined) await late;
    if (owned.phase !== "closing") return false;
    this.spills.handOver(owned);
    owned.enter("leaving");
    for (const hold of this.ledgers.close(owned.ledger)) this.work.follow(hold);
    // A commit that names no new record goes first if the write is slow, or if the term has not been committed.
    this.committer.storeAgain(owned);
    this.context.wake();
    const writeByMs = clock.nowMs() + (untilMs - clock.nowMs()) * SPILL_SHARE;
    const isWriting = (): boolean => spill.waitsSinceMs !== undefined && owned.phase === "leaving";
    while (isWriting() && clock.nowMs() < writeByMs) await sleep(clock, SPILL_POLL_MS);
    spill.stopWriting();
    const { hasAllFinishes } = spill;
    return (await this.committer.confirm(owned, -1, untilMs - clock.nowMs())) && hasAllFinishes;
  }
}
