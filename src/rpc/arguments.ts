import type { Duration } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError } from "@connectrpc/connect";
import { allPartitions } from "../admin/inspect.js";
import { formatDuration, quote } from "../config/units.js";
import type { PartitionId } from "../core/partition-id.js";
import { LogError } from "../log/log-error.js";
import type { Queue } from "../server/queue-set.js";
import type { Replica } from "../server/replica.js";
import type { Action } from "./access/caller.js";
import type { Call } from "./call.js";
import { invalid } from "./errors.js";
import { queueHint } from "./name-hints.js";

// Checks on the fields of requests. Each error names the field and its limit.

/** The grant is checked first, so that a caller cannot learn which other queues there are. */
export async function findQueue(
  replica: Replica,
  { caller }: Call,
  action: Action,
  { queue }: { readonly queue: string },
): Promise<Queue> {
  if (queue === "") throw invalid("queue is required");
  const hint = (): string => queueHint(replica.queues.byName, caller, action, queue);
  // To a caller whose grants name single queues, a slip looks like a queue that is not its own.
  caller.need(action, queue, hint);
  return replica.find(queue).catch((error: unknown) => {
    throw error instanceof LogError && error.kind === "missing"
      ? new LogError("missing", error.message + hint())
      : error;
  });
}

/** Only a partition that the queue serves. */
export function findPartition(queue: Queue, { topic, partition }: PartitionId): PartitionId {
  const all = allPartitions(queue);
  const topics = [...new Set(all.map((id) => id.topic))].filter((name) => name !== queue.runner.settings.redriveTopic);
  if (topics.length === 0) throw new ConnectError("the queue's topics are not known yet", Code.Unavailable);
  if (topic === "" && topics.length > 1) throw invalid("topic is required, because the queue has several");
  const name = topic === "" ? (topics[0] as string) : topic;
  const found = all.find((id) => id.topic === name && id.partition === partition);
  if (found === undefined)
    throw new ConnectError(`the queue has no partition ${partition} of topic ${quote(name)}`, Code.NotFound);
  return found;
}

export function inRange(field: string, value: number | bigint, min: number, max: number): number {
  if (value < min || value > max) throw invalid(`${field} must be from ${min} to ${max}, not ${value}`);
  return Number(value);
}

/** For a field whose zero means "absent". */
export function countOr(field: string, value: number | bigint, fallback: number, max: number): number {
  return Number(value) === 0 ? fallback : inRange(field, value, 1, max);
}

export function durationIn(
  field: string,
  value: Duration | undefined,
  minMs: number,
  maxMs: number,
): number | undefined {
  if (value === undefined) return undefined;
  const ms = Number(value.seconds) * 1000 + value.nanos / 1e6;
  if (ms < minMs || ms > maxMs) {
    throw invalid(
      `${field} must be from ${formatDuration(minMs)} to ${formatDuration(maxMs)}, not ${formatDuration(ms)}`,
    );
  }
  return Math.ceil(ms);
}

export function shortText(field: string, text: string, maxChars: number): string {
  if (text.length > maxChars) throw invalid(`${field} must be at most ${maxChars} characters, not ${text.length}`);
  return text;
}

export function listOf<T>(field: string, items: readonly T[], min: number, max: number): readonly T[] {
  if (items.length < min || items.length > max)
    throw invalid(`${field} must have from ${min} to ${max} items, not ${items.length}`);
  return items;
}
