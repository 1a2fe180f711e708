import type { Description, MessageState } from "../../core/partition/description.js";
import type { Rules } from "../../core/partition/rules.js";
import { comparePartitions, type Place } from "../../core/partition-id.js";
import type { Scheduler } from "../../core/scheduling/scheduler.js";
import type { Ownership } from "../ownership/ownership.js";
import type { QueueContext } from "../queue-context.js";
import type { Feeder } from "../reading/feeder.js";
import type { Copier } from "../retention/copier.js";
import type { Spills } from "../spilling/spills.js";
import { type Diagnosis, diagnose } from "./diagnosis.js";
import { figuresOf, type ReplicaFigures } from "./figures.js";
import { checkHealth, type Health } from "./health.js";
import type { Idle } from "./idle.js";
import type { Reasons } from "./reasons.js";

export interface MessageQuery {
  readonly state?: MessageState | undefined;
  readonly after?: Place | undefined;
  readonly most: number;
}

export interface WorkerFigures {
  readonly workerId: string;
  readonly maxMessages: number;
  readonly held: number;
  readonly heldBytes: number;
  readonly delivered: number;
  readonly silentRounds: number;
}

/** This replica's part of a queue, as operators see it. Nothing here changes the queue. */
export class Status {
  private wasReady = false;

  constructor(
    private readonly context: QueueContext,
    private readonly reasons: Reasons,
    private readonly ownership: Pick<Ownership, "partitions" | "pending" | "assignedNames">,
    private readonly scheduler: Pick<Scheduler, "workers" | "workerCount">,
    private readonly feeder: Pick<Feeder, "usedBytes" | "holdUp">,
    private readonly rules: Pick<Rules, "isBraking" | "finishedRoomBytes">,
    private readonly spills: Pick<Spills, "spilledCount" | "problems">,
    private readonly copier: Pick<Copier, "problems">,
  ) {}

  get isPaused(): boolean {
    return this.reasons.brakes.isPaused();
  }

  get isBraking(): boolean {
    return this.rules.isBraking;
  }

  get assignedNames(): string[] {
    return this.ownership.assignedNames;
  }

  /** On all replicas. */
  get workerCount(): number {
    return this.scheduler.workerCount;
  }

  /** How full the fullest checkpoint could get, from 0 to 1. */
  get checkpointUse(): number {
    return [...this.ownership.partitions.values()].reduce(
      (most, { ledger }) => Math.max(most, ledger.progress.useOf(this.rules.finishedRoomBytes)),
      0,
    );
  }

  /** How many partitions keep part of their state in the state topic. */
  get spilledCount(): number {
    return this.spills.spilledCount;
  }

  get isBufferFull(): boolean {
    return [...this.ownership.partitions.values()].some(({ ledger }) => this.feeder.holdUp(ledger) === "buffer-full");
  }

  /** Whether waiting messages should have copies, and cannot be given them. */
  get failsToCopy(): boolean {
    return this.copier.problems.all.length > 0;
  }

  standstill(): Idle | undefined {
    return this.reasons.standstill();
  }

  health(): Health {
    const health = checkHealth(this.context.problems, this.ownership, this.standstill(), this.wasReady);
    this.wasReady ||= health.ready;
    const others = [...this.spills.problems.all, ...this.copier.problems.all.slice(0, 1)].map(({ message }) => message);
    return { ...health, problems: [...health.problems, ...others] };
  }

  /** Its cost follows the number of partitions. */
  figures(): ReplicaFigures {
    const { context, reasons } = this;
    const held = [...this.ownership.partitions.values()].filter(
      ({ phase }) => phase === "active" || phase === "unverified",
    );
    return {
      partitions: held.map((owned) => figuresOf(context, reasons, owned)),
      outcomes: { ...context.counters.outcomes },
      bufferBytes: this.feeder.usedBytes,
    };
  }

  diagnose(): Diagnosis[] {
    return [...this.ownership.partitions.values()].map((owned) => diagnose(this.context, this.reasons, owned));
  }

  /** The first open messages that come after a place. */
  messages({ state, after, most }: MessageQuery): Description[] {
    const found: Description[] = [];
    for (const { ledger } of [...this.ownership.partitions.values()].sort(comparePartitions)) {
      const order = after === undefined ? 1 : comparePartitions(ledger, after);
      if (order < 0 || found.length >= most) continue;
      const above = order === 0 ? (after?.offset ?? -1) : -1;
      found.push(...ledger.listing.list(above, state, most - found.length, this.context.clock.nowMs()));
    }
    return found;
  }

  /** The streams that end at this replica. */
  workers(): WorkerFigures[] {
    return [...this.scheduler.workers].map(({ options: { workerId, maxMessages }, credit, silentRounds }) => ({
      workerId,
      maxMessages,
      held: credit.heldCount,
      heldBytes: credit.heldBytes,
      delivered: credit.givenCount,
      silentRounds,
    }));
  }
}
