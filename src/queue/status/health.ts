import { partitionName } from "../../core/partition-id.js";
import type { Problems } from "../../log/problems.js";
import type { Ownership } from "../ownership/ownership.js";
import type { Idle } from "./idle.js";

const MAX_PROBLEMS = 20;

export interface Health {
  readonly ready: boolean;
  readonly problems: readonly string[];
}

/**
 * A queue is ready when it is in its group, its topics exist, and not all of its partitions are in
 * trouble. One bad partition must not take the server, and so the good ones, off a load balancer.
 */
export function checkHealth(
  problems: Problems,
  ownership: Pick<Ownership, "partitions" | "pending">,
  standstill: Idle | undefined,
  wasReady: boolean,
): Health {
  const pending = ownership.pending.map(partitionName);
  const active = [...ownership.partitions.values()].filter(({ phase }) => phase === "active");
  // Once ready, taking on more partitions does not make a server unready.
  const starting = !wasReady && pending.some((name) => problems.get(name) === undefined);
  const topicsExist = (problems.get("topics")?.kind ?? "unreachable") === "unreachable";
  const working = active.some(({ name }) => problems.get(name) === undefined) || pending.length + active.length === 0;
  const texts = new Set([...(standstill ? [standstill.detail] : []), ...problems.all.map(({ message }) => message)]);
  const ready = standstill === undefined && working && !starting && topicsExist;
  if (!ready && texts.size === 0) texts.add("taking its partitions");
  return { ready, problems: [...texts].slice(0, MAX_PROBLEMS) };
}
