import type { Limit } from "../../core/scheduling/permit-pool.js";
import type { HoldUp, Scheduler } from "../../core/scheduling/scheduler.js";
import type { WorkerStream } from "../../core/scheduling/worker-stream.js";
import type { Group } from "../../log/log.js";
import { describeQuota } from "../../log/throttles.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { Ownership } from "../ownership/ownership.js";
import type { QueueContext } from "../queue-context.js";
import type { Feeder } from "../reading/feeder.js";
import { foremost, type Idle, idleFromError, PAUSED } from "./idle.js";

/** What holds a whole queue back, beside its scheduler and its reader. */
export interface Brakes {
  isPaused(): boolean;
  /** Whether the outage brake keeps messages retrying. */
  isBraking(): boolean;
  bindingLimit(): Limit | undefined;
  limitShortfall(): string | undefined;
  /** Why a full checkpoint does not spill to the state topic. */
  spillObstacle(): string;
}

/** Puts into words why the scheduler and the reader did not do more. It decides nothing. */
export class Reasons {
  constructor(
    private readonly context: QueueContext,
    private readonly group: Pick<Group, "isLive" | "problem">,
    private readonly ownership: Pick<Ownership, "partitions" | "pending" | "isVerified">,
    private readonly scheduler: Pick<Scheduler, "holdUp">,
    private readonly feeder: Pick<Feeder, "holdUp">,
    readonly brakes: Brakes,
  ) {}

  /** Why the whole queue hands out nothing, if that is so. */
  standstill(): Idle | undefined {
    const { group, context } = this;
    if (group.isLive && this.ownership.isVerified) return undefined;
    const problem = group.problem ?? context.problems.get("topics");
    if (problem !== undefined) return idleFromError(problem);
    return { cause: "fetching", detail: `joining the consumer group "${context.settings.group}"` };
  }

  /** Why a partition's ready messages have not gone to a worker. */
  holdUp({ ledger }: OwnedPartition): HoldUp | undefined {
    return this.scheduler.holdUp(ledger, this.feeder.holdUp(ledger) === "not-needed", this.context.clock.nowMs());
  }

  /** Whether a partition may have unread messages that are free to go, and is looking for them. */
  mayFindMore(owned: OwnedPartition): boolean {
    const { hasUnread, ledger } = owned;
    return hasUnread && !ledger.schedule.window.isRestScheduled && this.feeder.holdUp(ledger) !== "waiting";
  }

  /** What holds one partition back, other than its workers. */
  partition(owned: OwnedPartition): Idle | undefined {
    const { problems, log, clock } = this.context;
    const { ledger, name, marks, phase, hasUnread } = owned;
    const { ready, progress, payloads } = ledger;
    if (this.brakes.isPaused()) return PAUSED;
    const holdUp = this.holdUp(owned);
    if (holdUp?.kind === "permits") return this.limit();
    const problem = problems.get(name) ?? problems.get(`${name} again`);
    if (problem !== undefined) return idleFromError(problem);
    if (ready.isCheckpointFull) {
      const detail = `the checkpoint of ${name} is full: it takes no new offsets until older ones finish, starting with ${progress.floor}, and cannot spill because ${this.brakes.spillObstacle()}`;
      return { cause: "checkpoint-full", detail };
    }
    const unread = this.feeder.holdUp(ledger);
    if (unread === "buffer-full")
      return { cause: "buffer-full", detail: "open messages fill maxBufferBytes, so no more are read" };
    const { delayed, parked, scheduled } = ledger.counts;
    const isRestScheduled = hasUnread && ledger.schedule.window.isRestScheduled;
    const isWaiting =
      delayed + parked > 0 ||
      (scheduled > 0 && !hasUnread) ||
      isRestScheduled ||
      (unread === "waiting" && holdUp === undefined);
    const isReloading = holdUp?.kind === "payload" || (holdUp === undefined && payloads.missingOffset !== undefined);
    // A throttled fetch does not say where the log ends, so a partition with nothing open may not be caught up.
    const needsRead =
      isReloading || (hasUnread && !isRestScheduled && ready.count === 0) || progress.floor >= ledger.intake.position;
    if (phase === "active" && needsRead && log.throttles.binds("fetch"))
      return { cause: "kafka-quota", detail: `${describeQuota("fetch")} slows the reading of ${name}` };
    if (ledger.hasUnknownKeys(clock.nowMs()))
      return {
        cause: "fetching",
        detail: `${name} is being read for the keys of leases from before its ordering changed`,
      };
    if (phase !== "active" || isReloading || (hasUnread && !isWaiting && holdUp === undefined))
      return { cause: "fetching", detail: `${name} is being read` };
    if (marks !== undefined && !hasUnread && marks.stableOffset < marks.endOffset)
      return {
        cause: "open-transaction",
        detail: `a producer's transaction at offset ${marks.stableOffset} of ${name} is still open`,
      };
    if (!isWaiting) return undefined;
    if (delayed + parked === 0 && (scheduled > 0 || isRestScheduled))
      return { cause: "waiting", detail: `the rest of ${name} is scheduled for later` };
    if (delayed + parked === 0)
      return { cause: "waiting", detail: `the rest of ${name} waits behind its open messages` };
    const brake = this.brakes.isBraking()
      ? "; too many jobs are failing, so the outage brake retries them past maxAttempts"
      : "";
    return {
      cause: "waiting",
      detail: `in ${name}, ${parked} wait behind their key and ${delayed} for a retry${scheduled > 0 ? `, and ${scheduled} are scheduled` : ""}${brake}`,
    };
  }

  /** Why this replica's own partitions give nothing to a stream that has a place. */
  ownPartitions(): Idle {
    const standstill = this.standstill();
    if (standstill !== undefined) return standstill;
    const { context, ownership } = this;
    const found = context.problems.all.map(idleFromError);
    for (const owned of ownership.partitions.values()) {
      const [idle, holdUp] = [this.partition(owned), this.holdUp(owned)];
      if (idle !== undefined) found.unshift(idle);
      if (holdUp !== undefined) found.push(idleFromHoldUp(holdUp, owned.name));
    }
    if (ownership.pending.length > 0) found.push({ cause: "fetching", detail: "partitions are being taken over" });
    return foremost(found);
  }

  /** Why a stream is being given nothing. `elsewhere` is what the other owners say. */
  stream({ credit, reserved }: WorkerStream, elsewhere: () => Idle[]): Idle {
    if (this.brakes.isPaused()) return PAUSED;
    const { purpose } = reserved;
    if (purpose !== undefined && reserved.untilMs > this.context.clock.nowMs()) {
      const what = purpose.kind === "large" ? `a message of ${purpose.bytes} bytes` : "a message that must run alone";
      return { cause: "worker-full", detail: `this stream is kept clear for ${what}` };
    }
    if (credit.places === 0 && !credit.isLent && credit.heldCount > 0)
      return {
        cause: "worker-full",
        detail: `this stream holds ${credit.heldCount} leases, of ${credit.heldBytes} bytes`,
      };
    return foremost([this.ownPartitions(), ...elsewhere()]);
  }

  private limit(): Idle {
    const { rateLimit, maxInFlight } = this.context.settings.policy;
    const shortfall = this.brakes.limitShortfall();
    if (shortfall !== undefined) return { cause: "unreachable", detail: shortfall };
    const limit = this.brakes.bindingLimit();
    if (limit === "rate") return { cause: "rate-limit", detail: `the queue's rateLimit is ${rateLimit} a second` };
    if (limit === "in-flight") return { cause: "in-flight-limit", detail: `the queue's maxInFlight is ${maxInFlight}` };
    const [problem] = this.context.problems.all;
    return problem
      ? idleFromError(problem)
      : { cause: "fetching", detail: "the replicas are sharing out the queue's limits" };
  }
}

function idleFromHoldUp(holdUp: HoldUp, name: string): Idle {
  if (holdUp.kind === "too-large")
    return {
      cause: "worker-full",
      detail: `offset ${holdUp.offset} of ${name} has ${holdUp.bytes} bytes, more than max_bytes has left`,
    };
  if (holdUp.kind === "last-attempt" && holdUp.offset !== undefined)
    return {
      cause: "worker-full",
      detail: `offset ${holdUp.offset} of ${name} has expired before, and waits for a stream that can take it`,
    };
  return { cause: "fetching", detail: "messages are ready, and on their way" };
}
