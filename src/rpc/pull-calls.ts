import { Code, ConnectError } from "@connectrpc/connect";
import type { PullRequest, PullResponse, ReceiveRequest, ReceiveResponse } from "../../gen/sublet/v1/dispatch_pb.js";
import { leasesOf, noteSent, sortGrants } from "../core/lease/lease.js";
import { MIN_LEASE_MS } from "../core/policy.js";
import { MAX_SILENT_ROUNDS, type StreamOptions } from "../core/scheduling/worker-stream.js";
import type { Pull, QueueRunner } from "../queue/index.js";
import { countOr, durationIn, inRange, listOf, shortText } from "./arguments.js";
import type { Call } from "./call.js";
import { allocateFrame } from "./direct-stream.js";
import { stopping } from "./errors.js";
import { encodeGrantFrame, encodeGrants } from "./lease-encoder.js";
import { LIMITS } from "./limits.js";
import { toWireIdle, toWireLease, toWireRun } from "./wire.js";

const FIELDS = { leases: 1, runs: 5 };
const DEFAULT_MAX_MESSAGES = 10;
const DEFAULT_MAX_BYTES = 16 * 1024 * 1024;
const DEFAULT_RECEIVE_WAIT_MS = 20_000;

function bounds(
  { settings }: QueueRunner,
  request: PullRequest | ReceiveRequest,
): Omit<StreamOptions, "limit" | "releaseOnDisconnect"> {
  const { maxLeaseMs } = settings.policy;
  return {
    workerId: shortText("worker_id", request.workerId, LIMITS.workerIdChars),
    maxMessages: countOr("max_messages", request.maxMessages, DEFAULT_MAX_MESSAGES, LIMITS.maxMessages),
    maxBytes: countOr("max_bytes", request.maxBytes, DEFAULT_MAX_BYTES, LIMITS.maxBytes),
    leaseMs: durationIn("lease_duration", request.leaseDuration, MIN_LEASE_MS, maxLeaseMs),
  };
}

/** A generator's `finally` does not run if the caller dies during a blocked write, so the signal cleans up. */
function tieTo(signal: AbortSignal, pull: Pull): Pull {
  if (signal.aborted) pull.abandon();
  else signal.addEventListener("abort", () => pull.abandon(), { once: true });
  return pull;
}

export async function* pull(
  queue: QueueRunner,
  request: PullRequest,
  { signal, isJson, direct }: Call,
): AsyncGenerator<PullResponse> {
  const common = bounds(queue, request);
  const options = {
    ...common,
    prefetch: inRange("prefetch", request.prefetch, 0, common.maxMessages - 1),
    limit: countOr("limit", request.limit, Infinity, Number.MAX_SAFE_INTEGER),
    releaseOnDisconnect: request.releaseOnDisconnect,
  };
  const idleTimeoutMs = durationIn("idle_timeout", request.idleTimeout, 0, LIMITS.idleTimeoutMs) ?? 0;
  const held = listOf("held_lease_ids", request.heldLeaseIds, 0, LIMITS.leaseIds);
  const session = tieTo(signal, queue.pull(options, idleTimeoutMs === 0 ? Infinity : idleTimeoutMs, held));
  for (let toldRate = 0; ; ) {
    const update = await session.next();
    if (update.kind === "end") {
      if (update.why === "stopping") throw stopping();
      if (signal.aborted) throw ConnectError.from(signal.reason, Code.Canceled);
      if (update.why === "done") return;
      const why = `this stream's leases expired ${MAX_SILENT_ROUNDS} rounds running with none settled, which uses up their attempts`;
      throw new ConnectError(
        `${why}. Ack, nack or extend them in time, or ask for a longer lease_duration`,
        Code.Aborted,
      );
    }
    const grants = request.acceptRuns ? sortGrants(update.grants) : { leases: leasesOf(update.grants), runs: [] };
    const { rateLimit } = queue.settings.policy;
    const newRate = rateLimit === toldRate ? undefined : rateLimit;
    toldRate = rateLimit;
    if (direct?.canWrite && update.grants.length > 0 && update.lostLeaseIds.length === 0 && newRate === undefined) {
      const frame = encodeGrantFrame(FIELDS, grants, allocateFrame);
      noteSent(update.grants);
      await direct.write(frame, signal);
      continue;
    }
    yield {
      $typeName: "sublet.v1.PullResponse",
      leases: isJson ? grants.leases.map(toWireLease) : [],
      runs: isJson ? grants.runs.map(toWireRun) : [],
      $unknown: isJson ? undefined : encodeGrants(FIELDS, grants),
      lostLeaseIds: update.lostLeaseIds as string[],
      rateLimit: newRate,
      ...toWireIdle(update.idle),
    };
    noteSent(update.grants);
  }
}

export async function receive(
  queue: QueueRunner,
  request: ReceiveRequest,
  signal: AbortSignal,
): Promise<ReceiveResponse> {
  const options = bounds(queue, request);
  const waitMs = durationIn("wait", request.wait, 0, LIMITS.receiveWaitMs) ?? DEFAULT_RECEIVE_WAIT_MS;
  const session = tieTo(
    signal,
    queue.pull({ ...options, limit: options.maxMessages, releaseOnDisconnect: false }, waitMs, []),
  );
  const outcome = await session.once();
  if (outcome === "stopping") throw stopping();
  return {
    $typeName: "sublet.v1.ReceiveResponse",
    leases: leasesOf(outcome.grants).map(toWireLease),
    ...toWireIdle(outcome.idle),
  };
}
