import { START_WALL_MS } from "../fake-time.js";
import type { SimulatedServer } from "../simulated-server.js";
import { type Commit, readCheckpoint, upperBound } from "../sublet.js";
import type { MessageRecord } from "./message-record.js";
import type { PartitionRecord } from "./partition-record.js";

type Checkpoint = NonNullable<ReturnType<typeof readCheckpoint>>;

/** A checkpoint that leaves this many characters unused had room for everything. */
const ROOMY_CHARS = 500;

/** P1 and P2, on a commit that Kafka has taken. It also tells the judge of moves, Seeks and lease ranges. */
export function checkCommit(partition: PartitionRecord, { offset, metadata }: Commit, server: SimulatedServer) {
  const { judge } = partition.queue;
  const { nowMs } = judge;
  const { state } = judge.stage.kafka;
  const before = partition.checkpoint;
  const checkpoint = readCheckpoint(metadata, (ref) => state.find(ref).value);
  if (checkpoint === undefined) return judge.fail("commit", `${partition.name} was committed with no checkpoint`);
  const { epoch, term, edges, leaseRange, writtenAtMs, records } = checkpoint;
  const rangeText = leaseRange === undefined ? "" : `, lease range ${JSON.stringify(leaseRange)}`;
  judge.trace?.(
    `${server.name} commits ${partition.name} at ${offset}, term ${term}, edges [${edges}]${rangeText}${records.length > 0 ? `, records [${records.map((ref) => ref.offset)}]` : ""}`,
  );
  if (records.some((ref) => state.find(ref).isRemoved) && !state.wasDamaged)
    judge.fail("state", `the commit of ${partition.name} names a record that has been removed`);

  if (before !== undefined && before.epoch !== epoch) {
    if (partition.seekTarget === undefined) judge.fail("P2", `${partition.name} started afresh, with no Seek`);
    partition.startAfresh(Math.min(offset, partition.seekTarget ?? 0));
  } else if (offset < (partition.committedOffset ?? 0))
    judge.fail("P2", `the commit of ${partition.name} went back from ${partition.committedOffset} to ${offset}`);
  else if (before === undefined && partition.seekTarget !== undefined)
    partition.startAfresh(Math.min(offset, partition.seekTarget));
  if (before !== undefined && before.epoch === epoch && before.term !== term) {
    partition.gaps.push({ fromMs: before.writtenAtMs - START_WALL_MS, toMs: nowMs });
    checkTakeOver(partition, before);
  }
  if (before?.epoch === epoch) checkFinishesKept(partition, checkpoint, before);
  if (leaseRange !== undefined) {
    const belowOffset = Math.max(leaseRange.belowOffset, partition.leaseRange.belowOffset);
    const untilMs = Math.max(writtenAtMs - START_WALL_MS + leaseRange.waitMs, partition.leaseRange.untilMs);
    partition.leaseRange = { belowOffset, untilMs };
  }
  const freeChars = judge.stage.setup.metadataChars - metadata.replace(/\.+$/, "").length;
  partition.isCheckpointCrowded = leaseRange !== undefined || (records.length === 0 && freeChars < ROOMY_CHARS);
  partition.hasLostState = false;
  if (!partition.isCheckpointCrowded) noteStoredNacks(partition, checkpoint);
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

/** A term has ended with this checkpoint. Only a crash, or a state topic that cannot be used, excuses what that lacks. */
function checkTakeOver(partition: PartitionRecord, last: Checkpoint) {
  const { judge } = partition.queue;
  const sinceMs = last.takenAtMs - START_WALL_MS;
  const hadTrouble = judge.stage.kafka.state.hadTrouble(sinceMs);
  if (partition.mayLackFinishes || (hadTrouble && last.records.length > 0)) partition.upset(0);
  const isExcused = hadTrouble || partition.wasUpset(sinceMs);
  if (partition.hasLostState || (partition.isCheckpointCrowded && isExcused)) partition.overflowedAtMs = judge.nowMs;
  if (last.leaseRange !== undefined && !isExcused && partition.overflowedAtMs === -Infinity)
    judge.fail("range", `the hand-over of ${partition.name} did not list every lease`);
}

/** P2: no commit takes back a finish, unless its records were damaged or may not be named any more. */
function checkFinishesKept(partition: PartitionRecord, { edges, records }: Checkpoint, before: Checkpoint) {
  const { judge } = partition.queue;
  if (before.records.length + records.length === 0 && !partition.mayLackFinishes) return;
  const isOpen = ({ offset }: MessageRecord) => upperBound(edges, offset) % 2 === 1;
  const [first, ...rest] = partition.storedFrom(edges[0]).filter(isOpen);
  const mayBeCut = judge.stage.kafka.state.mayBeDropped && records.length === 0;
  partition.mayLackFinishes = mayBeCut;
  if (first === undefined) return;
  if (!partition.hasLostState && !mayBeCut)
    return judge.fail("P2", `a commit has taken back the finish of ${first.name}`);
  for (const message of [first, ...rest]) message.storedAtMs = Infinity;
  partition.open = [...partition.open, first, ...rest].sort((a, b) => a.offset - b.offset);
}

function noteStoredNacks(partition: PartitionRecord, { term, takenAtMs }: Checkpoint) {
  for (const { lastLease: lease } of partition.open) {
    if (lease?.nack === undefined || lease.term !== term || partition.wasUpset(lease.leasedAtMs)) continue;
    if (lease.nack.verb !== "release" && lease.nack.answeredAtMs < takenAtMs - START_WALL_MS)
      lease.nack.isStored = true;
  }
}
