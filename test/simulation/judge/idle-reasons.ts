import { IdleReason } from "../../../gen/sublet/v1/dispatch_pb.js";
import { RECENT_MS, STEADY_MS } from "./causes.js";
import { mayInFlightBind, mayRateBind } from "./limit-checks.js";
import { Outlook } from "./outlook.js";
import type { StreamRecord } from "./stream-record.js";

/** P6: holds the reason in a response with no lease against what the judge knows. */
export function checkIdleReason(stream: StreamRecord, reason: IdleReason, detail: string) {
  const { queue, falseReason: before } = stream;
  const { judge, calmSinceMs } = queue;
  judge.trace?.(`${stream.name} is idle: ${IdleReason[reason]}, ${detail}`);
  const objection = calmSinceMs <= judge.nowMs && objectTo(reason, stream, new Outlook(queue));
  const isSteady = before?.reason === reason && before.sinceMs > Math.max(calmSinceMs, queue.leasedAtMs);
  stream.falseReason = !objection ? undefined : isSteady ? before : { reason, sinceMs: judge.nowMs };
  const sinceMs = stream.falseReason?.sinceMs ?? Infinity;
  if (judge.nowMs - sinceMs > STEADY_MS)
    judge.fail("idle_reason", `${IdleReason[reason]} since ${sinceMs} on ${stream.name}, but ${objection}`);
}

/** Why the reason is false, if it is. */
function objectTo(reason: IdleReason, stream: StreamRecord, outlook: Outlook): string | false | undefined {
  const { queue } = stream;
  const { nowMs } = queue.judge;
  const { all } = outlook;
  const partitions = [...queue.partitions.values()];
  const ready = all.filter(({ mayBeReady }) => mayBeReady);
  const noneReady = ready.length === 0 && "no message is ready";

  switch (reason) {
    case IdleReason.CAUGHT_UP: {
      const waiting = all.find(({ isOpen, mayBeLeased, mayBeDoomed }) => isOpen && !mayBeLeased && !mayBeDoomed);
      return waiting && `${waiting.message.name} waits`;
    }
    case IdleReason.WORKER_FULL: {
      const { hasPlace, holdsLastAttempt, takes } = stream.room();
      const mayBeKeptClear = ready.some(({ message }) => !takes(message) || queue.mayBeDueLastAttempt(message));
      return hasPlace && !holdsLastAttempt && !mayBeKeptClear && "it has room for whatever is ready";
    }
    case IdleReason.RATE_LIMIT:
      return noneReady || (!mayRateBind(queue, nowMs - STEADY_MS) && "the rate is not used");
    case IdleReason.IN_FLIGHT_LIMIT:
      return !mayInFlightBind(queue, nowMs - RECENT_MS) && "fewer leases are out";
    case IdleReason.WAITING_ON_KEYS_OR_RETRIES: {
      const mayWait = all.some(
        ({ message, mayBeDelayed, mayBeScheduled, mayBeParked, mayBeDoomed }) =>
          mayBeDelayed || mayBeScheduled || mayBeParked || mayBeDoomed || message.partition.isUnderLeaseRange(message),
      );
      return !mayWait && "no message waits for its key or its time";
    }
    case IdleReason.BUFFER_FULL:
      return !partitions.some((each) => outlook.mayFillBudget(each)) && "the messages that wait cannot fill the budget";
    case IdleReason.CHECKPOINT_FULL:
      return !partitions.some((each) => outlook.mayFillCheckpoint(each)) && "too few messages are open for that";
    case IdleReason.PAUSED:
      return !queue.policies.latest.isPaused && "the queue is not paused";
    case IdleReason.BLOCKED:
    case IdleReason.KAFKA_UNREACHABLE:
      return !(nowMs <= queue.deadLettersRefusedUntilMs && all.some((each) => each.mayBeDoomed)) && "Kafka works";
    case IdleReason.FETCHING:
      return "Kafka answers";
    default:
      return "nothing of the kind is simulated";
  }
}
