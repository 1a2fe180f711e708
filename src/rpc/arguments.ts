import type { Duration } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError } from "@connectrpc/connect";
import type { Queue, Replica } from "../cluster/replica.js";
import { formatDuration, quote } from "../config/units.js";
import { invalid } from "./errors.js";

// Checks on the fields of requests. Each error names the field and its limit.

export function findQueue(replica: Replica, name: string): Queue {
  if (name === "") throw invalid("queue is required");
  const queue = replica.queues.get(name);
  if (queue === undefined) throw new ConnectError(`there is no queue ${quote(name)}`, Code.NotFound);
  return queue;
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
