import type { Description } from "../core/partition/description.js";
import { comparePartitions, comparePlaces, type PartitionId, type Place, partitionName } from "../core/partition-id.js";
import type { OffsetQuery } from "../log/log.js";
import { LogError } from "../log/log-error.js";
import {
  CAUSES,
  type Diagnosis,
  type Finding,
  findingOf,
  idleFromError,
  type MessageQuery,
  type Moved,
  type SeekTarget,
  type Threat,
} from "../queue/index.js";
import { askAll, gathered, type Site, whyMissing } from "./owner-calls.js";

// Operators' calls that gather an answer from all of a queue's owners.

/** Every partition that any replica of the queue serves, in order. */
export function allPartitions({ runner }: Site): PartitionId[] {
  const remote = runner.peers.all.flatMap(({ member }) => member.partitions);
  return [...new Map([...runner.topics.partitions, ...remote].map((id) => [partitionName(id), id])).values()].sort(
    comparePartitions,
  );
}

export async function explain(site: Site): Promise<Finding & { partitions: Diagnosis[] }> {
  const { status, context } = site.runner;
  const { problems } = context;
  const replies = await askAll(site, "diagnose", undefined);
  const known = new Map(gathered(replies).map((diagnosis) => [partitionName(diagnosis), diagnosis]));
  const standstill = status.standstill();
  const partitions = allPartitions(site).map((id): Diagnosis => {
    const name = partitionName(id);
    const error = whyMissing(replies, name) ?? problems.get(name);
    return (
      known.get(name) ?? {
        ...id,
        ...findingOf(
          error ? idleFromError(error) : (standstill ?? { cause: "fetching", detail: `${name} is being taken over` }),
        ),
      }
    );
  });
  const general = [...problems.all.map(idleFromError), ...(standstill ? [standstill] : [])].map(findingOf);
  const first: Finding = status.isPaused
    ? findingOf({ cause: "paused", detail: "an operator has paused the queue" })
    : { cause: "caught-up", advice: "Nothing is waiting." };
  const { cause, advice } = [...partitions, ...general].reduce<Finding>(
    (a, b) => (CAUSES.indexOf(b.cause) > CAUSES.indexOf(a.cause) ? b : a),
    first,
  );
  const [threatened] = partitions
    .filter(({ threat }) => threat !== undefined)
    .sort((a, b) => (a.threat?.leftMs ?? 0) - (b.threat?.leftMs ?? 0));
  const withThreat = (text: string, threat: Threat | undefined): string =>
    threat ? `${text} ${threat.warning}` : text;
  return {
    cause,
    advice: withThreat(cause === "scheduled" ? soonest(partitions) : advice, threatened?.threat),
    partitions: partitions.map((each) => ({ ...each, advice: withThreat(each.advice, each.threat) })),
  };
}

/** The advice of the partition whose next scheduled message comes first. */
function soonest(partitions: readonly Diagnosis[]): string {
  const scheduled = partitions.filter(({ cause }) => cause === "scheduled");
  return scheduled.reduce((a, b) => ((b.nextDueInMs ?? Infinity) < (a.nextDueInMs ?? Infinity) ? b : a)).advice;
}

/** Fails if an owner does not answer, since a list with a gap in it would mislead. */
export async function openMessages(site: Site, query: MessageQuery): Promise<Description[]> {
  const replies = await askAll(site, "messages", query);
  for (const { answer, partitions } of replies) if (answer instanceof LogError && partitions.length > 0) throw answer;
  return gathered(replies).sort(comparePlaces).slice(0, query.most);
}

/** To the same point in every partition of the queue's own topics, or to given offsets. */
export async function seek(site: Site, target: OffsetQuery | readonly Place[], dryRun: boolean): Promise<Moved[]> {
  const { log, settings } = site.runner.context;
  const ids =
    typeof target === "object" ? target : allPartitions(site).filter(({ topic }) => topic !== settings.redriveTopic);
  const [starts, ends, found] = await Promise.all([
    log.findOffsets(ids, "earliest"),
    log.findOffsets(ids, "latest"),
    typeof target === "object" ? target.map(({ offset }) => offset) : log.findOffsets(ids, target),
  ]);
  const plans = ids.map(({ topic, partition }, index): SeekTarget | string => {
    const [start, end, offset] = [starts[index], ends[index], found[index]];
    if (typeof start !== "number" || typeof end !== "number" || typeof offset !== "number") {
      return [start, end, offset].find((each) => each instanceof LogError)?.message ?? "";
    }
    // Only given offsets can be out of range. The others were looked up a moment apart.
    const keepsFromMs = target === "earliest" ? 0 : typeof target === "number" && offset <= start ? target : null;
    return typeof target !== "object" || (offset >= start && offset <= end)
      ? { topic, partition, offset, keepsFromMs }
      : `the offset must be from ${start} to ${end}, not ${offset}`;
  });
  const replies = await askAll(site, "seek", { targets: plans.filter((plan) => typeof plan !== "string"), dryRun });
  const moved = new Map(gathered(replies).map((result) => [partitionName(result), result]));
  return ids.map((id, index) => {
    const [name, plan] = [partitionName(id), plans[index]];
    const error =
      typeof plan === "string" ? plan : (whyMissing(replies, name)?.message ?? "it has no owner for now: seek again");
    return (
      moved.get(name) ?? {
        topic: id.topic,
        partition: id.partition,
        previousOffset: -1,
        offset: -1,
        replayed: 0,
        skipped: 0,
        error,
      }
    );
  });
}
