import { START_WALL_MS } from "../fake-time.js";
import type { SimulatedServer } from "../simulated-server.js";
import { type Commit, readCheckpoint } from "../sublet.js";
import type { PartitionRecord } from "./partition-record.js";

/** A checkpoint that leaves this many characters unused had room for everything. */
const ROOMY_CHARS = 500;

/** P1 and P2, on a commit that Kafka has taken. It also tells the judge of moves, Seeks and lease ranges. */
export function checkCommit(partition: PartitionRecord, { offset, metadata }: Commit, server: SimulatedServer) {
  const { judge } = partition.queue;
  const { nowMs } = judge;
  const before = partition.checkpoint;
  const checkpoint = readCheckpoint(metadata);
  if (checkpoint === undefined) return judge.fail("commit", `${partition.name} was committed with no checkpoint`);
  const { epoch, term, edges, leaseRange, writtenAtMs } = checkpoint;
  const rangeText = leaseRange === undefined ? "" : `, lease range ${JSON.stringify(leaseRange)}`;
  judge.trace?.(`${server.name} commits ${partition.name} at ${offset}, term ${term}, edges [${edges}]${rangeText}`);

  if (before !== undefined && before.epoch !== epoch) {
    if (partition.seekTarget === undefined) judge.fail("P2", `${partition.name} started afresh, with no Seek`);
    partition.startAfresh(Math.min(offset, partition.seekTarget ?? 0));
  } else if (offset < (partition.committedOffset ?? 0))
    judge.fail("P2", `the commit of ${partition.name} went back from ${partition.committedOffset} to ${offset}`);
  else if (before === undefined && partition.seekTarget !== undefined)
    partition.startAfresh(Math.min(offset, partition.seekTarget));
  if (before !== undefined && before.epoch === epoch && before.term !== term) {
    partition.gaps.push({ fromMs: before.writtenAtMs - START_WALL_MS, toMs: nowMs });
    if (partition.isCheckpointCrowded) partition.overflowedAtMs = nowMs;
  }
  if (leaseRange !== undefined) {
    const belowOffset = Math.max(leaseRange.belowOffset, partition.leaseRange.belowOffset);
    const untilMs = Math.max(writtenAtMs - START_WALL_MS + leaseRange.waitMs, partition.leaseRange.untilMs);
    partition.leaseRange = { belowOffset, untilMs };
  }
  const freeChars = judge.stage.setup.metadataChars - metadata.replace(/\.+$/, "").length;
  partition.isCheckpointCrowded = leaseRange !== undefined || freeChars < ROOMY_CHARS;
  partition.checkpoint = checkpoint;
  partition.committedOffset = offset;
  partition.owner = server;

  // An offset is finished if an even number of edges lie at or below it.
  let below = 0;
  partition.open = partition.open.filter((message) => {
    while (below < edges.length && edges[below] <= message.offset) below++;
    if (message.offset >= offset && below % 2 === 1) return true;
    if (!message.mayBeFinished) {
      const how = message.offset < offset ? `the commit ${offset} passed` : "a checkpoint has the finish of";
      judge.fail("P1", `${how} ${message.name}, which is not finished`);
    }
    message.storedAtMs = Math.min(message.storedAtMs, nowMs);
    return false;
  });
}
