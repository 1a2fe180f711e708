// All that the simulator uses of Sublet: what a server is made from, its API, and its stored formats.

import type { Dial } from "../../src/cluster/links/link.js";
import { resolveTexts } from "../../src/config/queue-texts.js";
import { decodeCheckpoint } from "../../src/core/checkpoint/checkpoint.js";
import { readPatch } from "../../src/core/checkpoint/patch.js";
import { decodeStateRecord, type RecordRef } from "../../src/core/checkpoint/state-record.js";
import { OffsetSet } from "../../src/core/collections/offset-set.js";
import { ANONYMOUS } from "../../src/rpc/access/caller.js";
import { adminService } from "../../src/rpc/admin/admin-service.js";
import type { Call } from "../../src/rpc/call.js";
import { dispatchService } from "../../src/rpc/dispatch-service.js";
import { renderMetrics } from "../../src/rpc/metrics.js";
import { PublishCall } from "../../src/rpc/publish-call.js";
import { Replica } from "../../src/server/replica.js";

export type { Wire, WireListener } from "../../src/cluster/links/link.js";
export { checksumOf } from "../../src/core/checkpoint/state-record.js";
export { upperBound } from "../../src/core/collections/offset-set.js";
export type { Content, Message } from "../../src/core/message.js";
export type { Stretch } from "../../src/core/records/stretch.js";
export { WireSlab } from "../../src/core/records/wire-message.js";
export { scanBatches } from "../../src/kafka/records/decode-batches.js";
export { encodeBatch } from "../../src/kafka/records/encode-batch.js";
export type { Clock } from "../../src/log/clock.js";
export type {
  Commit,
  Draft,
  Group,
  GroupListener,
  Log,
  Piece,
  ReadResult,
  StretchPiece,
  Topic,
} from "../../src/log/log.js";
export { NO_TOPIC_ID } from "../../src/log/log.js";
export { LogError, missingTopic, topicAcl } from "../../src/log/log-error.js";
export type { MemoryMember } from "../../src/memory/memory-group.js";
export { MemoryLog } from "../../src/memory/memory-log.js";
export type { MemoryPartition } from "../../src/memory/memory-partition.js";
export { toConnectError } from "../../src/rpc/errors.js";
export { runLeaseId } from "../../src/wire/run-ids.js";
export { RunLease } from "../../src/wire/run-lease.js";
export type { Dial, RecordRef, Replica };

export const CONTROL_TOPIC = "_sublet.control";
export const STATE_TOPIC = "_sublet.state";

/** A queue's settings by their keys in the file. */
export type Texts = Readonly<Record<string, string>>;
export type QueueSettings = ReturnType<typeof resolveTexts>;
export type Policy = QueueSettings["policy"];
export type Surroundings = ConstructorParameters<typeof Replica>[1];

export function queueSettings(name: string, texts: Texts, base?: QueueSettings) {
  return resolveTexts("sublet", name, texts, base);
}

export function createServer(maxBufferBytes: number, queues: QueueSettings[], surroundings: Surroundings, dial: Dial) {
  const replica = new Replica({ namespace: "sublet", maxBufferBytes, queues }, surroundings, dial, queueSettings);
  return {
    replica,
    methods: { ...dispatchService(replica, new PublishCall(replica, "none")), ...adminService(replica) },
    metrics: () => renderMetrics(replica, () => true),
  };
}

export function callWith(signal: AbortSignal): Call {
  return { caller: ANONYMOUS, signal, isJson: true, direct: undefined };
}

/**
 * What the judge reads in a commit's metadata and in the state records that it names. Undefined if that is no checkpoint.
 * `takenAtMs` is when the newest of that was put down.
 */
export function readCheckpoint(metadata: string, valueAt: (ref: RecordRef) => Uint8Array) {
  const decoded = decodeCheckpoint(metadata);
  if (decoded.kind !== "checkpoint") return undefined;
  const { epoch, term, edges, writtenAtMs, leaseRange, spilled } = decoded.checkpoint;
  const records = spilled ? [...decodeStateRecord(valueAt(spilled.head)).earlier, spilled.head] : [];
  const finished = new OffsetSet(edges);
  let takenAtMs = spilled ? 0 : writtenAtMs;
  for (const patch of [...records.map((ref) => decodeStateRecord(valueAt(ref)).patch), spilled?.patch ?? Buffer.of()]) {
    readPatch(patch, (item, header) => {
      takenAtMs = header.writtenAtMs;
      if ("from" in item) finished.add(item.from, item.to);
    });
  }
  return { epoch, term, edges: finished.edges, writtenAtMs, takenAtMs, leaseRange, records };
}
