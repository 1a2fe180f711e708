import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { QueueContext } from "../queue-context.js";
import { roughly } from "./roughly.js";

/** Retention nears messages that have no copy. */
export interface Threat {
  /** Until Kafka may remove the first of them. */
  readonly leftMs: number;
  readonly warning: string;
}

export function threatTo({ clock }: QueueContext, { exposure, ledger, name }: OwnedPartition): Threat | undefined {
  const { threatAtMs, uncopied, oldBelow } = exposure;
  const isUncopied = uncopied !== undefined && uncopied.offset < oldBelow;
  if (threatAtMs === undefined || (!isUncopied && ledger.intake.position >= oldBelow)) return undefined;
  const leftMs = Math.max(0, threatAtMs - clock.wallMs());
  const when = leftMs < 1000 ? "at any moment" : `in ${roughly(leftMs)}`;
  const warning = isUncopied
    ? `Kafka's retention can remove waiting messages of ${name} ${when}, because they cannot be copied: ${uncopied.error.message}; mend that, or raise retention.ms.`
    : `Kafka's retention can remove unread messages of ${name} ${when}; work through them sooner, or raise retention.ms.`;
  return { leftMs, warning };
}
