import { Code, ConnectError } from "@connectrpc/connect";
import type {
  PublishMessage,
  PublishRequest,
  PublishResponse,
  PublishResult,
} from "../../gen/sublet/v1/dispatch_pb.js";
import { parseTopicName } from "../config/queue-schema.js";
import { contentBytes } from "../core/message.js";
import type { Appended, Compression, Draft } from "../log/log.js";
import { LogError, missingTopic } from "../log/log-error.js";
import type { Replica } from "../server/replica.js";
import type { Caller } from "./access/caller.js";
import { inRange, listOf } from "./arguments.js";
import { invalid } from "./errors.js";
import { LIMITS } from "./limits.js";
import { topicHint } from "./name-hints.js";
import { withSchedule } from "./publish-schedule.js";
import { fromWireHeader } from "./wire.js";

/** The heap that one message takes on its way, beyond its bytes. */
const DRAFT_BYTES = 256;
/** The end of the year 9999. */
const MAX_TIMESTAMP_MS = 253_402_300_799_999;

/** Serves Publish, and bounds what waits for Kafka. */
export class PublishCall {
  private bytesInFlight = 0;

  constructor(
    private readonly replica: Replica,
    private readonly compression: Compression,
  ) {}

  async handle({ topic, messages, atomic }: PublishRequest, caller: Caller): Promise<PublishResponse> {
    const { log, clock } = this.replica.surroundings;
    const hint = (): string => topicHint(this.replica.queues.byName, caller, topic);
    caller.need("publish", topic, hint);
    this.checkTopic(topic);
    const nowMs = Math.round(clock.wallMs());
    const drafts = listOf("messages", messages, 1, LIMITS.publishMessages).map((message, index) =>
      toDraft(message, index, nowMs),
    );
    const bytes = drafts.reduce((sum, draft) => sum + contentBytes(draft) + DRAFT_BYTES, 0);
    if (this.bytesInFlight > 0 && this.bytesInFlight + bytes > LIMITS.publishBytesInFlight) {
      throw new ConnectError(
        "128 MiB of messages already wait for Kafka, and none of these was written: try again later",
        Code.ResourceExhausted,
      );
    }
    this.bytesInFlight += bytes;
    try {
      const appended = await log.append(topic, drafts, { atomic, compression: this.compression });
      return { $typeName: "sublet.v1.PublishResponse", results: appended.map(toResult) };
    } catch (error) {
      const isMissing = error instanceof LogError && error.message === missingTopic(topic).message;
      throw isMissing ? new LogError(error.kind, error.message + hint()) : error;
    } finally {
      this.bytesInFlight -= bytes;
    }
  }

  private checkTopic(topic: string): void {
    try {
      parseTopicName(topic);
    } catch (error) {
      throw invalid(topic === "" ? "topic is required" : `topic: ${(error as Error).message}`);
    }
    if (this.replica.queues.isOwnTopic(topic))
      throw new ConnectError(`topic "${topic}" is kept for Sublet's or Kafka's own use`, Code.PermissionDenied);
  }
}

function toDraft(message: PublishMessage, index: number, nowMs: number): Draft {
  const { key, value, headers, partition, timestampMs } = message;
  return {
    key: key ?? null,
    value: value ?? null,
    headers: withSchedule(message, headers.map(fromWireHeader), index, nowMs),
    partition: partition === undefined ? undefined : inRange(`messages[${index}].partition`, partition, 0, 2 ** 31 - 1),
    timestampMs:
      timestampMs === undefined ? nowMs : inRange(`messages[${index}].timestamp_ms`, timestampMs, 0, MAX_TIMESTAMP_MS),
  };
}

function toResult({ partition, offset }: Appended, index: number): PublishResult {
  const $typeName = "sublet.v1.PublishResult";
  return offset instanceof LogError
    ? { $typeName, partition, offset: -1n, error: `messages[${index}]: ${offset.message}`, inDoubt: offset.inDoubt }
    : { $typeName, partition, offset: BigInt(offset), error: "", inDoubt: false };
}
