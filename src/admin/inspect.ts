import { comparePartitions, type PartitionId, partitionName } from "../core/partition-id.js";
import type { OffsetQuery } from "../log/log.js";
import { LogError } from "../log/log-error.js";
import type { Moved } from "../queue/ownership/seek.js";
import { CAUSES, type Diagnosis, type Finding, findingOf } from "../queue/status/diagnosis.js";
import { explainStandstill, idleFromError } from "../queue/status/idle.js";
import { comparePlaces, type MessageQuery, type OpenMessage, type Place } from "../queue/status/open-messages.js";
import { askAll, gathered, type Site, whyMissing } from "./owner-calls.js";

// Operators' calls that gather an answer from all of a queue's owners.

/** Every partition that any replica of the queue serves, in order. */
export function allPartitions({ peers }: Site): PartitionId[] {
  const remote = [...peers.borrowers.values()].flatMap(({ peer }) => peer.member.partitions);
  return [...new Map([...peers.parts.watch.partitions, ...remote].map((id) => [partitionName(id), id])).values()].sort(
    comparePartitions,
  );
}

export async function explain(site: Site): Promise<Finding & { partitions: Diagnosis[] }> {
  const { parts } = site.peers;
  const { problems, board } = parts.context;
  const replies = await askAll(site, "diagnose", undefined);
  const known = new Map(gathered(replies).map((diagnosis) => [partitionName(diagnosis), diagnosis]));
  const standstill = explainStandstill(parts);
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
  const first: Finding = board.paused
    ? findingOf({ cause: "paused", detail: "an operator has paused the queue" })
    : { cause: "caught-up", advice: "Nothing is waiting." };
  const { cause, advice } = [...partitions, ...general].reduce<Finding>(
    (a, b) => (CAUSES.indexOf(b.cause) > CAUSES.indexOf(a.cause) ? b : a),
    first,
  );
  return { cause, advice, partitions };
}

/** Fails if an owner does not answer, since a list with a gap in it would mislead. */
export async function openMessages(site: Site, query: MessageQuery): Promise<OpenMessage[]> {
  const replies = await askAll(site, "messages", query);
  for (const { answer, partitions } of replies) if (answer instanceof LogError && partitions.length > 0) throw answer;
  return gathered(replies).sort(comparePlaces).slice(0, query.most);
}

/** To the same point in every partition of the queue's own topics, or to given offsets. */
export async function seek(site: Site, target: OffsetQuery | readonly Place[], dryRun: boolean): Promise<Moved[]> {
  const { log, settings } = site.peers.parts.context;
  const ids =
    typeof target === "object" ? target : allPartitions(site).filter(({ topic }) => topic !== settings.redriveTopic);
  const [starts, ends, found] = await Promise.all([
    log.findOffsets(ids, "earliest"),
    log.findOffsets(ids, "latest"),
    typeof target === "object" ? target.map(({ offset }) => offset) : log.findOffsets(ids, target),
  ]);
  const plans = ids.map(({ topic, partition }, index): Place | string => {
    const [start, end, offset] = [starts[index], ends[index], found[index]];
    if (typeof start !== "number" || typeof end !== "number" || typeof offset !== "number") {
      return [start, end, offset].find((each) => each instanceof LogError)?.message ?? "";
    }
    // Only given offsets can be out of range. The others were looked up a moment apart.
    return typeof target !== "object" || (offset >= start && offset <= end)
      ? { topic, partition, offset }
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
