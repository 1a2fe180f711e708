import { isSameTopic } from "../../log/log.js";
import { LogError } from "../../log/log-error.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { Ownership } from "../ownership/ownership.js";
import type { QueueContext } from "../queue-context.js";
import type { Copies } from "../retention/copies.js";

/**
 * After a read at `offset` was refused: turns to the partition's copies, or else applies `onOffsetOutOfRange`. Throws
 * a LogError when it may not go on.
 */
export async function recoverRange(
  context: QueueContext,
  ownership: Ownership,
  copies: Copies,
  owned: OwnedPartition,
  offset: number,
): Promise<void> {
  const { log, logger, settings, counters, clock } = context;
  const { ledger, name: partition } = owned;
  const find = async (query: "earliest" | "latest" | "stable"): Promise<number> => {
    const [found] = await log.findOffsets([owned], query);
    if (typeof found !== "number") throw found;
    return found;
  };
  // While the state topic is what it waits for, the other questions need not be asked again.
  if (offset < (owned.marks?.startOffset ?? 0)) await copies.learn(owned);
  const startOffset = await find("earliest");
  const stableOffset = await find("stable");
  const endOffset = await find("latest");
  const topic = (await log.describeTopics([owned.topic])).get(owned.topic);
  if (owned.phase !== "active") return;
  if (topic instanceof LogError) throw topic;
  if (topic === undefined || !isSameTopic(topic, owned.source))
    throw new LogError("missing", `topic "${owned.topic}" has been deleted and made again`);
  if (offset >= startOffset && offset <= endOffset)
    throw new LogError("unreachable", `the leader of ${partition} is catching up`);

  if (offset < startOffset) owned.marks = { startOffset, stableOffset, endOffset };
  if (Math.min(offset, ledger.progress.floor) < startOffset) {
    // Nothing may be awaited after this, or a copy could be made that it has not seen.
    await copies.learn(owned);
    if (owned.phase !== "active") return;
  }
  const policy = settings.onOffsetOutOfRange;
  const hasCopyFrom = (from: number): boolean => copies.next(owned, from) < startOffset;
  if (offset < startOffset && hasCopyFrom(offset) && (policy !== "fail" || copies.serves(owned, offset))) return;
  if (policy === "fail") {
    throw new LogError(
      "out-of-range",
      `${partition} needs offset ${offset}, but Kafka has only ${startOffset} up to ${endOffset}, and onOffsetOutOfRange is "fail"`,
    );
  }
  const target = policy === "earliest" ? startOffset : stableOffset;
  if (offset > endOffset) {
    const missed = ledger.progress.backlog(target);
    counters.outcomes.missed += missed;
    logger.warn(
      { partition, offset, endOffset, target, missed },
      "the log now ends before our position, so the partition starts afresh",
    );
    owned.exposure.noteCut(endOffset);
    ownership.restart(owned, target, copies.allBelow(owned, startOffset));
    return;
  }
  const room = { forDueRows: true, forPayloads: false, aheadBytes: 0 };
  // Messages that are still in memory are delivered, although Kafka no longer has them.
  let missed = ledger.payloads.reload(
    { messages: [], nextOffset: startOffset },
    hasCopyFrom(0) ? offset : 0,
    room,
    clock.nowMs(),
  );
  if (ledger.intake.position < startOffset && !hasCopyFrom(ledger.intake.position)) {
    const before = ledger.progress.backlog(target);
    ledger.intake.skipTo(target, clock.nowMs());
    // What a worker still has stays open, and is missed only if that ends in no ack.
    const unread = before - ledger.progress.backlog(target);
    counters.outcomes.missed += unread;
    missed += unread;
  }
  if (missed > 0)
    logger.warn({ partition, offset, startOffset, missed }, "Kafka removed offsets before they were finished");
}
