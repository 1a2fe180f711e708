// All that the simulator uses of Sublet: what a server is made from, its API, and its stored formats.

import type { Dial } from "../../src/cluster/links/link.js";
import { resolveTexts } from "../../src/config/queue-texts.js";
import { decodeCheckpoint } from "../../src/core/checkpoint/checkpoint.js";
import { ANONYMOUS } from "../../src/rpc/access/caller.js";
import { adminService } from "../../src/rpc/admin/admin-service.js";
import type { Call } from "../../src/rpc/call.js";
import { dispatchService } from "../../src/rpc/dispatch-service.js";
import { renderMetrics } from "../../src/rpc/metrics.js";
import { Replica } from "../../src/server/replica.js";

export type { Wire, WireListener } from "../../src/cluster/links/link.js";
export type { Content, Message } from "../../src/core/message.js";
export type { Clock } from "../../src/log/clock.js";
export type { Commit, Draft, Group, GroupListener, Log, Piece, ReadResult, Topic } from "../../src/log/log.js";
export { NO_TOPIC_ID } from "../../src/log/log.js";
export { LogError, missingTopic, topicAcl } from "../../src/log/log-error.js";
export type { MemoryMember } from "../../src/memory/memory-group.js";
export { MemoryLog } from "../../src/memory/memory-log.js";
export type { MemoryPartition } from "../../src/memory/memory-partition.js";
export { toConnectError } from "../../src/rpc/errors.js";
export type { Dial, Replica };

export const CONTROL_TOPIC = "_sublet.control";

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
    methods: { ...dispatchService(replica, "none"), ...adminService(replica) },
    metrics: () => renderMetrics(replica, () => true),
  };
}

export function callWith(signal: AbortSignal): Call {
  return { caller: ANONYMOUS, signal, isJson: true, direct: undefined };
}

/** What the judge reads in a commit's metadata. Undefined if that is no checkpoint. */
export function readCheckpoint(metadata: string) {
  const decoded = decodeCheckpoint(metadata);
  if (decoded.kind !== "checkpoint") return undefined;
  const { epoch, term, edges, writtenAtMs, leaseRange } = decoded.checkpoint;
  return { epoch, term, edges, writtenAtMs, leaseRange };
}
