import { Code, ConnectError } from "@connectrpc/connect";
import {
  type LeaseFailure,
  LeaseFailureReason,
  NackAction,
  type NackRequest,
  type SettleRequest,
  type SettleResponse,
  SettleResponseSchema,
} from "../../gen/sublet/v1/dispatch_pb.js";
import { MAX_LEASE_ID_CHARS } from "../core/lease/lease-id.js";
import type { Nack, Refusal, Settlement } from "../core/lease/settlement.js";
import { MAX_DELAY_MS, MIN_LEASE_MS } from "../core/policy.js";
import type { Replica } from "../server/replica.js";
import { encodeFrame } from "../wire/frames.js";
import type { Caller } from "./access/caller.js";
import { durationIn, listOf } from "./arguments.js";
import type { Call } from "./call.js";
import { invalid } from "./errors.js";
import { LIMITS } from "./limits.js";

const FAILURES: Readonly<Record<Refusal, readonly [LeaseFailureReason, string]>> = {
  "invalid-id": [LeaseFailureReason.INVALID_ID, "this is not a lease id, or it has been cut or altered"],
  "unknown-queue": [LeaseFailureReason.INVALID_ID, "the lease is of a queue that this server does not have"],
  denied: [LeaseFailureReason.PERMISSION_DENIED, "the caller has no work grant on the lease's queue"],
  "stale-epoch": [LeaseFailureReason.STALE_EPOCH, "the partition has started afresh since this lease was given"],
  "leased-again": [LeaseFailureReason.LEASED_AGAIN, "the lease ended, and the message has been leased again"],
  expired: [LeaseFailureReason.EXPIRED, "the lease has ended; an ack still counts until the message is leased again"],
  finished: [LeaseFailureReason.FINISHED, "the message is already finished"],
  "max-lease": [LeaseFailureReason.MAX_LEASE, "the lease was extended only as far as the queue's maxLease"],
  "checkpoint-full": [LeaseFailureReason.UNAVAILABLE, "the partition's checkpoint is full for now; a retry is safe"],
  "not-owner": [LeaseFailureReason.UNAVAILABLE, "the partition has no owner for now; a retry is safe"],
  "owner-unreachable": [
    LeaseFailureReason.UNAVAILABLE,
    "the replica that owns the partition cannot be reached; a retry is safe",
  ],
  "not-committed": [LeaseFailureReason.NOT_COMMITTED, "Kafka has not confirmed the commit; a retry is safe"],
};

type Request = SettleRequest["settlement"];

function toNack({ action, delay, error: fullError }: NackRequest): Nack {
  // The copy keeps a slice from holding on to the whole text.
  const error = Buffer.from(fullError.slice(0, LIMITS.errorChars)).toString();
  const delayMs = durationIn("delay", delay, 0, MAX_DELAY_MS);
  if (action === NackAction.UNSPECIFIED || action === NackAction.RETRY) return { action: "retry", error, delayMs };
  if (NackAction[action] === undefined) throw invalid(`action ${action} is not RETRY, RELEASE or REJECT`);
  if (delayMs) throw invalid("delay goes only with NACK_ACTION_RETRY");
  return action === NackAction.REJECT ? { action: "reject", error } : { action: "release" };
}

function toSettlement(request: Request): Settlement {
  if (request.case === "ack") return { verb: "ack", waitForCommit: request.value.waitForCommit };
  if (request.case === "nack") return { verb: "nack", nack: toNack(request.value) };
  // More than the queue's `maxLease` is no error, since that can be lowered under a running job.
  return {
    verb: "extend",
    durationMs: durationIn("lease_duration", request.value?.leaseDuration, MIN_LEASE_MS, MAX_DELAY_MS),
  };
}

/** Carries out an ack, a nack or an extend, whether it came as a call or on a stream. */
export async function settle(replica: Replica, caller: Caller, request: Request): Promise<LeaseFailure[]> {
  caller.needSome("work");
  if (request.case === undefined) throw invalid("a Settle request needs one of ack, nack and extend");
  const leaseIds = listOf("lease_ids", request.value.leaseIds, 1, LIMITS.leaseIds);
  const failures = await replica.settlements.settle(leaseIds, toSettlement(request), (queue) =>
    caller.may("work", queue),
  );
  return failures.map(({ leaseId, reason: cause }) => {
    const [reason, message] = FAILURES[cause];
    return { $typeName: "sublet.v1.LeaseFailure", leaseId: leaseId.slice(0, MAX_LEASE_ID_CHARS), reason, message };
  });
}

/** Answers each request as soon as it is done, so that one that waits for a commit holds up no other. */
export async function* settleStream(
  requests: AsyncIterable<SettleRequest>,
  handle: (request: Request) => Promise<LeaseFailure[]>,
  { signal, direct }: Call,
): AsyncGenerator<SettleResponse> {
  const answers: [SettleResponse, ids: number][] = [];
  let unanswered = 0;
  let unansweredIds = 0;
  let end: { readonly error?: unknown } | undefined;
  let wake: (() => void) | undefined;
  const finish = (outcome: { readonly error?: unknown }): void => {
    if (end?.error === undefined) end = outcome;
    wake?.();
  };
  const read = async (): Promise<void> => {
    for await (const { requestId, settlement } of requests) {
      if (end !== undefined) return;
      const count = settlement.value?.leaseIds.length ?? 0;
      unansweredIds += count;
      if (++unanswered > LIMITS.unansweredSettles || unansweredIds > LIMITS.unansweredLeaseIds) {
        finish({
          error: new ConnectError(
            `more than ${LIMITS.unansweredSettles} Settle requests, or ${LIMITS.unansweredLeaseIds} lease ids, are unanswered`,
            Code.ResourceExhausted,
          ),
        });
        return;
      }
      handle(settlement).then(
        (failures) => {
          answers.push([{ $typeName: "sublet.v1.SettleResponse", requestId, failures }, count]);
          wake?.();
        },
        (error: unknown) => finish({ error }),
      );
    }
  };
  read().then(
    () => finish({}),
    (error: unknown) => finish({ error: ConnectError.from(error, Code.Canceled) }),
  );
  const cancel = (): void => finish({ error: ConnectError.from(signal.reason, Code.Canceled) });
  if (signal.aborted) cancel();
  signal.addEventListener("abort", cancel, { once: true });

  for (;;) {
    const answer = answers.shift();
    if (answer !== undefined) {
      if (direct?.canWrite) await direct.write(encodeFrame(SettleResponseSchema, answer[0]), signal);
      else yield answer[0];
      unansweredIds -= answer[1];
      unanswered--;
    } else if (end?.error !== undefined) throw end.error;
    else if (end !== undefined && unanswered === 0) return;
    else {
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
    }
  }
}
