import { setTimeout as sleep } from "node:timers/promises";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { Code, ConnectError } from "@connectrpc/connect";
import { z } from "zod";
import { type AdminService, MessageState, type QueueSchema } from "../../../gen/sublet/v1/admin_pb.js";
import { explain, openMessages } from "../../admin/inspect.js";
import { measureLag } from "../../admin/lag.js";
import { askAll } from "../../admin/owner-calls.js";
import type { MessageState as StateName } from "../../core/partition/description.js";
import { LogError } from "../../log/log-error.js";
import { scan } from "../../log/scan.js";
import type { Queue } from "../../server/queue-set.js";
import type { Replica } from "../../server/replica.js";
import { countOr, durationIn, findPartition, findQueue, inRange } from "../arguments.js";
import type { Methods } from "../call.js";
import { invalid, stopping } from "../errors.js";
import { clampTimestamp } from "../lease-encoder.js";
import { LIMITS } from "../limits.js";
import { bigInts, STATES, toWireCause, toWireLag, toWireMessage, toWireRecord, toWireSpan } from "./admin-wire.js";
import { pageToken, readPage } from "./paging.js";
import { toWireConfig } from "./queue-config.js";

const MAX_PEEK_BYTES = 2 * 1024 * 1024;
const MAX_PEEK_MS = 5000;
const count = z.number().int().min(0);

type Reading =
  "listQueues" | "getLag" | "watchLag" | "describeQueue" | "explain" | "listMessages" | "peek" | "listDeadLetters";

function toWireQueue({ runner, listing }: Queue): MessageInitShape<typeof QueueSchema> {
  const { ready, problems } = runner.health();
  const { name, group, source } = runner.settings;
  const topics = source.kind === "topics" ? [...source.topics] : runner.topics.sourceTopics;
  return {
    name,
    group,
    topics,
    ready,
    problems: [...problems],
    workers: runner.status.workerCount,
    paused: listing.paused,
  };
}

/** The admin calls that change nothing. Those that show payloads need `admin`, and the rest `view`. */
export function readingCalls(replica: Replica): Pick<Methods<typeof AdminService>, Reading> {
  return {
    listQueues(request, { caller }) {
      const { size, from = "" } = readPage(request, LIMITS.pageSize, z.string());
      const names = [...replica.queues.byName.keys()].filter((name) => name > from && caller.may("view", name)).sort();
      return {
        queues: names.slice(0, size).map((name) => toWireQueue(replica.queues.byName.get(name) as Queue)),
        nextPageToken: pageToken(names.length > size ? names[size - 1] : undefined),
      };
    },

    getLag: async (request, call) => toWireLag(await measureLag(await findQueue(replica, call, "view", request))),

    async *watchLag(request, call) {
      const intervalMs = durationIn("interval", request.interval, 100, 3_600_000) ?? 1000;
      while (!call.signal.aborted) {
        const queue = await findQueue(replica, call, "view", request);
        if (queue.runner.isStopping) throw stopping();
        yield toWireLag(await measureLag(queue));
        await sleep(intervalMs, undefined, { signal: call.signal }).catch(() => undefined);
      }
      throw ConnectError.from(call.signal.reason, Code.Canceled);
    },

    async describeQueue(request, call) {
      const queue = await findQueue(replica, call, "view", request);
      const { size, from = 0 } = readPage(request, LIMITS.pageSize, count);
      const replies = await askAll(queue, "workers", undefined);
      const workers = replies
        .flatMap(({ address, answer }) =>
          answer instanceof LogError ? [] : answer.map((worker) => ({ ...worker, replica: address })),
        )
        .sort((a, b) => b.held - a.held);
      return {
        queue: { ...toWireQueue(queue), workers: workers.length },
        config: toWireConfig(queue.runner.settings),
        fromFile: queue.listing.fromFile,
        overridden: Object.keys(queue.listing.texts).sort(),
        replicas: replies.map(({ address, partitions, answer }) => ({
          address,
          partitions: [...partitions],
          error: answer instanceof LogError ? answer.message : "",
        })),
        workers: workers
          .slice(from, from + size)
          .map((worker) => ({ ...worker, ...bigInts(worker, "heldBytes", "delivered") })),
        nextPageToken: pageToken(workers.length > from + size ? from + size : undefined),
      };
    },

    async explain(request, call) {
      const { cause, advice, partitions } = await explain(await findQueue(replica, call, "view", request));
      const withKeys = call.caller.may("admin", request.queue);
      return {
        advice,
        cause: toWireCause(cause),
        partitions: partitions.map((each) => ({
          ...each,
          cause: toWireCause(each.cause),
          retentionLeft: toWireSpan(each.threat?.leftMs),
          blocker: each.blocker && toWireMessage(each.blocker, withKeys),
        })),
      };
    },

    async listMessages(request, call) {
      const queue = await findQueue(replica, call, "view", request);
      const { size, from } = readPage(request, 100, z.object({ topic: z.string(), partition: count, offset: count }));
      const state = (Object.keys(STATES) as StateName[]).find((name) => STATES[name] === request.state);
      if (state === undefined && request.state !== MessageState.UNSPECIFIED)
        throw invalid(`state ${request.state} is not a MessageState`);
      const found = await openMessages(queue, { state, after: from, most: size + 1 });
      const last = found.length > size ? found[size - 1] : undefined;
      return {
        messages: found
          .slice(0, size)
          .map((message) => toWireMessage(message, call.caller.may("admin", request.queue))),
        nextPageToken: pageToken(last && { topic: last.topic, partition: last.partition, offset: last.offset }),
      };
    },

    async peek(request, call) {
      const queue = await findQueue(replica, call, "admin", request);
      const { context } = queue.runner;
      const id = findPartition(queue, request);
      const limit = countOr("limit", request.limit, 10, LIMITS.pageSize);
      const asked =
        request.offset === undefined ? undefined : inRange("offset", request.offset, 0, Number.MAX_SAFE_INTEGER);
      const [start] = await context.log.findOffsets([id], "earliest");
      if (typeof start !== "number") throw start;
      const [commit] = asked === undefined ? await context.log.readCommits(context.settings.group, [id]) : [];
      if (commit instanceof LogError) throw commit;
      let offset = Math.max(start, asked ?? commit?.offset ?? 0);
      const records: ReturnType<typeof toWireRecord>[] = [];
      const untilMs = context.clock.nowMs() + MAX_PEEK_MS;
      let bytes = 0;
      for await (const { messages, nextOffset } of scan(context, { ...id, offset })) {
        for (const message of messages) {
          if (records.length >= limit || bytes >= MAX_PEEK_BYTES)
            return { records, nextOffset: BigInt(message.offset) };
          records.push(toWireRecord({ ...id, offset: message.offset }, message, message.timestampMs));
          bytes += message.bytes;
        }
        offset = nextOffset;
        if (context.clock.nowMs() > untilMs) break;
      }
      return { records, nextOffset: BigInt(offset) };
    },

    async listDeadLetters(request, call) {
      const { deadLetters } = await findQueue(replica, call, "admin", request);
      const { size, from = [0, 0] } = readPage(request, 100, z.tuple([count, count]));
      const { letters, next, total } = await deadLetters.list(from, size);
      return {
        deadLetters: letters.map(({ id, letter, failedAtMs }) => ({
          id: id.join(":"),
          record: toWireRecord(letter, letter, letter.timestampMs),
          attempts: letter.attempts,
          error: letter.error,
          failedAtMs: BigInt(clampTimestamp(failedAtMs)),
        })),
        nextPageToken: pageToken(next),
        total: BigInt(total),
      };
    },
  };
}
