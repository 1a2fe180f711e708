import { Code, ConnectError } from "@connectrpc/connect";
import { Cause } from "../../../gen/sublet/v1/admin_pb.js";
import type { SimulatedServer } from "../simulated-server.js";
import { mayInFlightBind, mayRateBind } from "./limit-checks.js";
import { Outlook, type Standing } from "./outlook.js";
import type { PartitionRecord } from "./partition-record.js";
import type { QueueRecord } from "./queue-record.js";

/** A cause may lag behind events. It is wrong once it has been false for this long, with nothing leased. */
export const STEADY_MS = 5000;
/** What has happened within this time may still be given as a cause. */
export const RECENT_MS = 2000;

export const causeName = (cause: number | undefined) => (cause === undefined ? "nothing" : (Cause[cause] ?? cause));

/** P6: asks a server what a calm queue waits for, and holds each partition's cause against what the judge knows. */
export async function checkExplain(queue: QueueRecord, server: SimulatedServer) {
  const { judge } = queue;
  const askedAtMs = judge.nowMs;
  const response = await server.call("explain", { queue: queue.name });
  if (response instanceof ConnectError && response.code === Code.NotFound) queue.checkMayBeMissing(askedAtMs);
  const { calmSinceMs } = queue;
  if (calmSinceMs > askedAtMs) return;
  if (response instanceof ConnectError) return judge.trace?.(`Explain on ${server.name} fails: ${response.message}`);
  const outlook = new Outlook(queue);
  for (const { topic, partition: index, cause, advice } of response.partitions) {
    const partition = queue.partition(topic, index);
    const before = partition.explained;
    if (before?.cause !== cause) judge.trace?.(`Explain says ${causeName(cause)} for ${partition.name}: ${advice}`);
    const objection = objectTo(cause, partition, outlook);
    const isSteady = before?.cause === cause && before.falseSinceMs > Math.max(calmSinceMs, partition.leasedAtMs);
    const falseSinceMs = !objection ? Infinity : Math.min(judge.nowMs, isSteady ? before.falseSinceMs : Infinity);
    partition.explained = { cause, advice, atMs: judge.nowMs, falseSinceMs };
    if (judge.nowMs - falseSinceMs > STEADY_MS)
      judge.fail("Explain", `${causeName(cause)} since ${falseSinceMs} for ${partition.name}, but ${objection}`);
  }
}

/** Why the cause is false, if it is. */
function objectTo(cause: number, partition: PartitionRecord, outlook: Outlook): string | false | undefined {
  const { queue } = partition;
  const { nowMs } = queue.judge;
  const standings = outlook.of(partition);
  const firstOpen = standings.findIndex(({ isOpen }) => isOpen);
  // Explain looks past scheduled messages, and those behind them.
  const hasScheduled = standings.some(({ mayBeScheduled }) => mayBeScheduled);
  const firstDue = standings.findIndex(
    (each) => each.isOpen && !each.mayBeScheduled && !(hasScheduled && each.mayBeParked),
  );
  const lowest = firstDue < 0 ? standings : standings.slice(0, firstDue + 1);
  const ready = standings.filter(({ mayBeReady }) => mayBeReady);
  const rooms = [...outlook.rooms];
  const noneReady = ready.length === 0 && "no message is ready";

  switch (cause) {
    case Cause.CAUGHT_UP:
      return firstOpen >= 0 && `${standings[firstOpen].message.name} is open`;
    case Cause.SCHEDULED:
      return (
        (!hasScheduled && "nothing is scheduled") || (firstDue >= 0 && `${standings[firstDue].message.name} is due`)
      );
    case Cause.FETCHING:
      return !(nowMs <= queue.deadLettersLateUntilMs && nowMs > queue.deadLettersRefusedUntilMs) && "Kafka answers";
    case Cause.MESSAGE_HELD: {
      // After `ordering` has become stricter, a later message of its line may have the lease.
      const { ordering } = queue.policies.latest.policy;
      const lines = new Set(lowest.map(({ message }) => message.line(ordering) ?? message));
      const holds = ({ message, mayBeLeased }: Standing) => mayBeLeased && lines.has(message.line(ordering) ?? message);
      return !standings.some(holds) && "neither the lowest message nor its key is leased";
    }
    case Cause.BACKOFF:
      return !lowest.some(({ mayBeDelayed }) => mayBeDelayed) && "the lowest message has no retry time";
    case Cause.HOT_KEY:
      return !standings.some(({ mayBeParked }) => mayBeParked) && "no message waits behind its key";
    case Cause.WORKERS_FULL: {
      if (rooms.length === 0 && nowMs - queue.streamClosedAtMs > RECENT_MS) return "no worker is connected";
      const idle = rooms.filter(([stream]) => nowMs - stream.servedAtMs > RECENT_MS && !stream.mayBeDistrusted);
      const fits = ({ message, isReady }: Standing) => isReady && idle.some(([, { takes }]) => takes(message));
      const fitting = standings.find(fits);
      return noneReady || (fitting && `a stream has room for ${fitting.message.name}`);
    }
    case Cause.RATE_LIMIT:
      return noneReady || (!mayRateBind(queue, nowMs - STEADY_MS) && "the rate is not used");
    case Cause.IN_FLIGHT_LIMIT:
      return noneReady || (!mayInFlightBind(queue, nowMs - RECENT_MS) && "fewer leases are out");
    case Cause.NO_WORKERS:
      return noneReady || (rooms.some(([{ openedAtMs }]) => nowMs - openedAtMs > RECENT_MS) && "a worker is connected");
    case Cause.BUFFER_FULL:
      return !outlook.mayFillBudget(partition) && "the messages that wait cannot fill the budget";
    case Cause.CHECKPOINT_FULL:
      return !outlook.mayFillCheckpoint(partition) && "too few messages are open for that";
    case Cause.OUTAGE_BRAKE:
      return !queue.mayBrake && "too few messages have run out of attempts";
    case Cause.PAUSED:
      return !queue.policies.latest.isPaused && "the queue is not paused";
    case Cause.BLOCKED:
    case Cause.KAFKA_UNREACHABLE:
      return (
        !(nowMs <= queue.deadLettersRefusedUntilMs && outlook.all.some((each) => each.mayBeDoomed)) && "Kafka works"
      );
    case Cause.MESSAGE_TOO_LARGE: {
      const withPlace = rooms.filter(([stream, { hasPlace }]) => hasPlace && !stream.mayBeDistrusted);
      const allFit = ready.every(({ message }) => withPlace.some(([, { fits }]) => fits(message)));
      return allFit && "every ready message fits a stream";
    }
    case Cause.LAST_ATTEMPT:
      return !ready.some(({ message }) => message.maySuspect) && "no suspect is ready";
    default:
      return "nothing of the kind is simulated";
  }
}
