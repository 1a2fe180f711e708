import { setTimeout as sleep } from "node:timers/promises";
import { readDeadLetter } from "../support/dead-letters.js";
import { seeded, until } from "../support/until.js";
import { type Cluster, INFLICT } from "./faults.js";
import { Fleet } from "./fleet.js";
import { judge } from "./judge.js";
import { type Fault, LEASE_MS, QUEUE, REPLICAS, SESSION_MS, setupOf } from "./setup.js";
import { type Note, nowMs, type Round } from "./story.js";
import { Traffic } from "./traffic.js";

/** How long a round may take to finish its messages once its fault is over. */
const MAX_SETTLING_MS = 60_000;
/** And how long it may take in all, should a call never be answered. */
const MAX_ROUND_MS = 240_000;
/** No round starts later than this, which keeps a run with slow rounds under five minutes. */
const LAST_START_MS = 210_000;

/**
 * Three replicas and four workers serve a queue that the seed sets up. In each round messages flow, one fault comes and
 * goes, and everything is finished before the next round starts. A round that cannot finish ends the run.
 */
export async function runChaos(cluster: Cluster, seed: number, faults: readonly Fault[], say = (_: string) => {}) {
  const { kafka } = cluster;
  const setup = setupOf(seed);
  say(`seed ${seed}: ${JSON.stringify(setup)}`);
  const { partitions, ordering, maxAttempts, rateLimit, maxInFlight, maxBufferBytes } = setup;
  const [topic, deadLetterTopic] = await Promise.all([kafka.createTopic({ partitions }), kafka.createTopic()]);
  const group = `sublet.${topic}`;
  const policy = { ordering, maxAttempts, rateLimit, maxInFlight, backoff: { initial: "10ms", max: "100ms" } };
  const fleet = new Fleet(seed, {
    brokers: cluster.addresses,
    queues: { [QUEUE]: { topics: [topic], group, deadLetterTopic, lease: `${LEASE_MS}ms`, ...policy } },
    kafka: { requestTimeout: "5s", sessionTimeout: `${SESSION_MS}ms` },
    shutdownGrace: "6s",
    maxBufferBytes,
  });
  const traffic = new Traffic(kafka, topic, setup, seed);
  const random = seeded(seed + 2);
  const rounds: Round[] = [];
  const notes: (Note & { atMs: number })[] = [];

  async function countUncommitted() {
    const offsets = (await kafka.committed(topic, partitions)).map((offset) => offset ?? 0);
    notes.push({ atMs: nowMs(), kind: "commits", offsets });
    return offsets.reduce((sum, offset, partition) => sum + traffic.ends[partition] - offset, 0);
  }

  async function play(round: Round) {
    // The fault mostly falls on the replica that has the long job, even where others own nothing.
    const partition = Math.floor(random() * partitions);
    const [any, aims] = [Math.floor(random() * REPLICAS), random() < 0.8];
    const victim = aims ? await fleet.ownerOf(partition) : any;
    const calm = new AbortController();
    const strike = async () => {
      await until(() => round.messages.length > 0);
      await sleep(100 + random() * 500);
      await countUncommitted();
      round.excuses = await INFLICT[round.fault]({ cluster, fleet, group, partitions, victim, random });
      await fleet.balanced();
    };
    // Both end before the round does, even if one fails, so that every message is known to the judge.
    const results = await Promise.allSettled([
      traffic.flow(round.messages, partition, calm.signal),
      strike().finally(() => calm.abort()),
    ]);
    for (const result of results) if (result.status === "rejected") throw result.reason;
    await until(async () => {
      const left = await countUncommitted();
      if (left > 0)
        throw new Error(`P6: ${left} offsets are not committed ${MAX_SETTLING_MS / 1000} s after the fault`);
      return true;
    }, MAX_SETTLING_MS);
    await fleet.balanced();
  }

  const stalls: string[] = [];
  const lastStartMs = nowMs() + LAST_START_MS;
  try {
    await fleet.start();
    for (const fault of faults) {
      if (nowMs() > lastStartMs) {
        say(`time is up after ${rounds.length} of ${faults.length} rounds`);
        break;
      }
      const startedAtMs = nowMs();
      const round: Round = { fault, messages: [], excuses: {} };
      const name = `round ${rounds.push(round)} (${fault})`;
      const tooLong = sleep(MAX_ROUND_MS, undefined, { ref: false }).then(() => "it did not end");
      const stall = await Promise.race([play(round).catch(String), tooLong]);
      const seconds = ((nowMs() - startedAtMs) / 1000).toFixed(1);
      const excused = round.excuses.forgetting?.partitions.length ?? 0;
      say(`${name}: ${round.messages.length} messages, ${excused} partitions excused, ${seconds} s`);
      if (stall === undefined) continue;
      stalls.push(`${name}: ${stall}. Explain says: ${await explain(fleet)}`);
      break;
    }
  } finally {
    for (const note of await fleet.stop()) notes.push(note);
  }

  const wallAheadMs = Date.now() - nowMs();
  const letters = (await kafka.consume(deadLetterTopic)).map((record) => ({
    ...readDeadLetter(record),
    atMs: record.timestampMs - wallAheadMs,
  }));
  const verdict = judge({ setup, rounds, notes, letters });
  return { ...verdict, violations: [...stalls, ...verdict.violations, ...fleet.bugs] };
}

function explain({ servers: [{ admin }] }: Fleet) {
  return admin.explain({ queue: QUEUE }, { timeoutMs: 10_000 }).then(({ advice }) => advice, String);
}
