import { timestampMs } from "@bufbuild/protobuf/wkt";
import {
  type AdminService,
  type DiscardDeadLettersRequest,
  type RedriveRequest,
  Resolution,
  type SeekRequest,
} from "../../../gen/sublet/v1/admin_pb.js";
import type { LetterId } from "../../admin/dead-letter-store.js";
import { seek } from "../../admin/inspect.js";
import { ask, askAll } from "../../admin/owner-calls.js";
import { quote } from "../../config/units.js";
import type { Place } from "../../core/partition-id.js";
import { partitionName } from "../../core/partition-id.js";
import type { OffsetQuery } from "../../log/log.js";
import type { QueueSettings } from "../../queue/index.js";
import type { SettingTexts } from "../../server/catalog.js";
import type { Vet } from "../../server/queue-changes.js";
import type { Queue } from "../../server/queue-set.js";
import type { Replica } from "../../server/replica.js";
import type { Caller } from "../access/caller.js";
import { countOr, findPartition, findQueue, inRange, listOf } from "../arguments.js";
import type { Call, Methods } from "../call.js";
import { invalid } from "../errors.js";
import { LIMITS } from "../limits.js";
import { bigInts } from "./admin-wire.js";
import { configTexts, toWireConfig } from "./queue-config.js";

export type Changing =
  | "resolveMessage"
  | "pauseQueue"
  | "resumeQueue"
  | "seek"
  | "createQueue"
  | "updateQueue"
  | "deleteQueue"
  | "redrive"
  | "discardDeadLetters";

const RESOLUTIONS = {
  [Resolution.RETRY]: "retry",
  [Resolution.SKIP]: "skip",
  [Resolution.DEAD_LETTER]: "dead-letter",
} as const;

/**
 * The server reads and writes with its own Kafka credentials, so `admin` on one name must not reach
 * others. Each topic that a change brings in needs `admin` on that topic's name too. A pattern, or a
 * group other than the default, could be anyone's, and needs `admin:*`.
 */
function vetFor(caller: Caller, namespace: string): Vet {
  const topicsOf = (settings: QueueSettings | undefined): readonly string[] =>
    settings?.source.kind === "topics" ? settings.source.topics : [];
  const patternOf = (settings: QueueSettings | undefined): string | undefined =>
    settings?.source.kind === "pattern" ? settings.source.pattern.source : undefined;
  return (settings, before) => {
    const { name, group, deadLetterTopic, partitions } = settings;
    const widened =
      before?.partitions !== undefined &&
      (partitions === undefined || partitions.some((each) => !before.partitions?.includes(each)));
    for (const topic of topicsOf(settings))
      if (widened || !topicsOf(before).includes(topic)) caller.need("admin", topic);
    if (deadLetterTopic !== before?.deadLetterTopic && deadLetterTopic !== `${name}.dlq`)
      caller.need("admin", deadLetterTopic);
    const newPattern = patternOf(settings) !== undefined && (widened || patternOf(settings) !== patternOf(before));
    if (newPattern || (group !== before?.group && group !== `${namespace}.${name}`)) caller.need("admin", "*");
  };
}

function seekTarget(queue: Queue, { target }: SeekRequest): OffsetQuery | Place[] {
  if (target.case === "earliest" && target.value) return "earliest";
  if (target.case === "latest" && target.value) return "stable";
  if (target.case === "time") return inRange("time", timestampMs(target.value), 0, Number.MAX_SAFE_INTEGER);
  if (target.case !== "offsets") throw invalid("one of earliest, latest, time and offsets is required");
  const places = listOf("offsets.partitions", target.value.partitions, 1, LIMITS.seekOffsets).map((each) => ({
    ...findPartition(queue, each),
    offset: inRange("offset", each.offset, 0, Number.MAX_SAFE_INTEGER),
  }));
  if (new Set(places.map(partitionName)).size < places.length) throw invalid("offsets names a partition twice");
  return places;
}

function letterIds({ ids, all }: RedriveRequest | DiscardDeadLettersRequest): LetterId[] | undefined {
  if (all === ids.length > 0) throw invalid("either ids or all is required, and not both");
  return all
    ? undefined
    : listOf("ids", ids, 1, LIMITS.pageSize).map((id) => {
        const [, partition, offset] = /^(\d{1,9}):(\d{1,15})$/.exec(id) ?? [];
        if (offset === undefined) throw invalid(`ids: ${quote(id)} is not a dead letter's id, such as 0:17`);
        return [Number(partition), Number(offset)];
      });
}

/** The admin calls that change something. All need `admin`. */
export function changingCalls(replica: Replica): Pick<Methods<typeof AdminService>, Changing> {
  const { changes, queues } = replica;
  const find = (call: Call, request: { queue: string }): Promise<Queue> => findQueue(replica, call, "admin", request);
  const configOf = async (name: string): Promise<{ config: ReturnType<typeof toWireConfig> }> => ({
    config: toWireConfig((await replica.find(name)).runner.settings),
  });
  const setPaused = (paused: boolean) => async (request: { queue: string }, call: Call) => {
    await find(call, request);
    await changes.setPaused(request.queue, paused);
    return {};
  };
  const handleLetters =
    (redrive: boolean) => async (request: RedriveRequest | DiscardDeadLettersRequest, call: Call) => {
      const queue = await find(call, request);
      const handling = {
        redrive,
        ids: letterIds(request),
        most: countOr("limit", request.limit, Number.MAX_SAFE_INTEGER, 2 ** 31 - 1),
        dryRun: request.dryRun,
      };
      const { count, more } = await ask(queue, queue.runner.peers.keeper, "deadLetters", handling);
      if (redrive && count > 0 && !request.dryRun) await askAll(queue, "catchUp", undefined);
      return { count: BigInt(count), more };
    };

  return {
    pauseQueue: setPaused(true),
    resumeQueue: setPaused(false),
    redrive: handleLetters(true),
    discardDeadLetters: handleLetters(false),

    async resolveMessage(request, call) {
      const queue = await find(call, request);
      const action = RESOLUTIONS[request.action as keyof typeof RESOLUTIONS];
      if (action === undefined) throw invalid("action must be RETRY, SKIP or DEAD_LETTER");
      if (request.offset === undefined) throw invalid("offset is required");
      const place = {
        ...findPartition(queue, request),
        offset: inRange("offset", request.offset, 0, Number.MAX_SAFE_INTEGER),
      };
      const owner = queue.runner.peers.findOwner(partitionName(place));
      await ask(queue, owner === "here" ? undefined : owner, "resolve", { ...place, action, who: call.caller.name });
      return {};
    },

    async seek(request, call) {
      const queue = await find(call, request);
      const results = await seek(queue, seekTarget(queue, request), request.dryRun);
      return {
        partitions: results.map((each) => ({
          ...each,
          ...bigInts(each, "previousOffset", "offset", "replayed", "skipped"),
        })),
      };
    },

    async createQueue({ queue, config }, { caller }) {
      caller.need("admin", queue);
      await changes.create(queue, configTexts(config) as SettingTexts, vetFor(caller, queues.settings.namespace));
      return configOf(queue);
    },

    async updateQueue(request, call) {
      await find(call, request);
      const mask = listOf("update_mask", request.updateMask?.paths ?? [], 1, 100);
      await changes.update(
        request.queue,
        configTexts(request.config, mask),
        vetFor(call.caller, queues.settings.namespace),
      );
      return configOf(request.queue);
    },

    async deleteQueue(request, call) {
      await find(call, request);
      await changes.delete(request.queue);
      return {};
    },
  };
}
