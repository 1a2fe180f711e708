import { setTimeout as sleep } from "node:timers/promises";
import { readDeadLetter } from "../support/dead-letters.js";
import { seeded, until } from "../support/until.js";
import { type Cluster, INFLICT } from "./faults.js";
import { Fleet } from "./fleet.js";
import { judge } from "./judge.js";
import {
  DELAYS_MS,
  type Fault,
  LEASE_MS,
  picker,
  QUEUE,
  type Queue,
  REPLICAS,
  SESSION_MS,
  SPILLING_QUEUE,
  setupOf,
  spillingSetupOf,
} from "./setup.js";
import { Spill } from "./spill.js";
import { type Note, nowMs, type Round } from "./story.js";
import { Traffic } from "./traffic.js";

/** How long a round may take to finish its messages once its fault is over. */
const MAX_SETTLING_MS = 60_000;
/** And how long it may take in all, should a call never be answered. */
const MAX_ROUND_MS = 240_000;
/** No round starts later than this, which keeps a run with slow rounds under five minutes. */
const LAST_START_MS = 210_000;
const MAX_DELAY_MS = Math.max(...DELAYS_MS);

/**
 * Three replicas and four workers serve a queue that the seed sets up. In each round messages flow, one fault comes and
 * goes, and everything is finished before the next round starts. A round that cannot finish ends the run.
 *
 * The same replicas serve the spilling queue, whose partition is spilled before the first round. Its messages are put
 * off again and again until the last round starts, and must all be finished after that.
 */
export async function runChaos(cluster: Cluster, seed: number, faults: readonly Fault[], say = (_: string) => {}) {
  const { kafka } = cluster;
  const setup = setupOf(seed);
  say(`seed ${seed}: ${JSON.stringify(setup)}`);
  const { partitions, ordering, maxAttempts, rateLimit, maxInFlight, maxBufferBytes } = setup;
  const spillingSetup = spillingSetupOf(seed);
  const [topic, deadLetterTopic, spillingTopic] = await Promise.all(
    [partitions, 1, 1].map((count) => kafka.createTopic({ partitions: count })),
  );
  const [group, spillingGroup] = [`sublet.${topic}`, `sublet.${spillingTopic}`];
  const queues = { [QUEUE]: { group, partitions }, [SPILLING_QUEUE]: { group: spillingGroup, partitions: 1 } };
  const timing = { lease: `${LEASE_MS}ms`, backoff: { initial: "10ms", max: "100ms" } };
  const fleet = new Fleet(seed, {
    brokers: cluster.addresses,
    queues: {
      [QUEUE]: { topics: [topic], group, deadLetterTopic, ordering, maxAttempts, rateLimit, maxInFlight, ...timing },
      [SPILLING_QUEUE]: {
        topics: [spillingTopic],
        group: spillingGroup,
        ordering: spillingSetup.ordering,
        maxAttempts: spillingSetup.maxAttempts,
        ...timing,
      },
    },
    kafka: { requestTimeout: "5s", sessionTimeout: `${SESSION_MS}ms` },
    shutdownGrace: "6s",
    maxBufferBytes,
  });
  const traffic = new Traffic(kafka, topic, setup, seed);
  const spill = new Spill(kafka, spillingTopic, spillingGroup, seed);
  const random = seeded(seed + 2);
  const rounds: Round[] = [];
  /** The same rounds, with what they excuse in the spilling queue. */
  const spillingRounds: Round[] = [];
  let spilledRounds = 0;
  const notes: (Note & { atMs: number })[] = [];

  async function countUncommitted() {
    const offsets = (await kafka.committed(topic, partitions)).map((offset) => offset ?? 0);
    notes.push({ atMs: nowMs(), kind: "commits", offsets });
    return offsets.reduce((sum, offset, partition) => sum + traffic.ends[partition] - offset, 0);
  }

  /**
   * Picks the long job's partition, and the victim. The fault mostly falls on the replica that has the long job, even
   * where others own nothing, or on the one that has the spilled partition. Where it can be, that is one and the same.
   */
  async function aim({ fault }: Round) {
    const [place, any, dice] = [random(), Math.floor(random() * REPLICAS), random()];
    const partition = Math.floor(place * partitions);
    // So that every run has the spilled partition's owner crash.
    const isFirstKill = fault === "replica killed" && rounds.filter((each) => each.fault === fault).length === 1;
    if (!isFirstKill && dice < 0.5)
      return { partition, victim: dice < 0.15 ? any : await fleet.ownerOf(partition, QUEUE) };
    const victim = await fleet.ownerOf(0, SPILLING_QUEUE);
    return { partition: picker(() => place)(await fleet.partitionsOf(victim, QUEUE)) ?? partition, victim };
  }

  async function play(round: Round, spillingRound: Round) {
    const { partition, victim } = await aim(round);
    const calm = new AbortController();
    const strike = async () => {
      await until(() => round.messages.length > 0);
      await sleep(100 + random() * 500);
      await countUncommitted();
      if ((await until(() => spill.look())).spilled) spilledRounds++;
      const excuses = await INFLICT[round.fault]({ cluster, fleet, queues, victim, random });
      round.excuses = excuses[QUEUE] ?? {};
      spillingRound.excuses = excuses[SPILLING_QUEUE] ?? {};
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

  /** Waits for the spilling queue's commit to pass a test. If it never does, that is a stall. */
  async function awaitSpill(
    test: (commit: Awaited<ReturnType<Spill["look"]>>) => boolean,
    what: string,
    maxMs: number,
  ) {
    await until(async () => test(await spill.look()), maxMs).catch(async () => {
      stalls.push(
        `${SPILLING_QUEUE}: ${what} after ${maxMs / 1000} s. Explain says: ${await explain(fleet, SPILLING_QUEUE)}`,
      );
    });
  }

  const ending = new AbortController();
  const flowing = spill.flow(ending.signal).catch((error) => stalls.push(`${SPILLING_QUEUE}: ${error}`));
  const lastStartMs = nowMs() + LAST_START_MS;
  try {
    await fleet.start();
    await awaitSpill(({ spilled }) => spilled, "the partition has not spilled", MAX_SETTLING_MS);
    for (const fault of faults) {
      if (stalls.length > 0) break;
      if (nowMs() > lastStartMs) {
        say(`time is up after ${rounds.length} of ${faults.length} rounds`);
        break;
      }
      const startedAtMs = nowMs();
      if (rounds.length === faults.length - 1 || startedAtMs > lastStartMs - MAX_DELAY_MS / 2) fleet.windDown();
      const round: Round = { fault, fromMs: startedAtMs, messages: [], excuses: {} };
      const spillingRound: Round = { ...round, messages: [] };
      spillingRounds.push(spillingRound);
      const name = `round ${rounds.push(round)} (${fault})`;
      const tooLong = sleep(MAX_ROUND_MS, undefined, { ref: false }).then(() => "it did not end");
      const stall = await Promise.race([play(round, spillingRound).catch(String), tooLong]);
      const seconds = ((nowMs() - startedAtMs) / 1000).toFixed(1);
      const excused = round.excuses.forgetting?.partitions.length ?? 0;
      const spilledToo = spillingRound.excuses.forgetting?.partitions.length ? " and the spilled one" : "";
      say(`${name}: ${round.messages.length} messages, ${excused} partitions${spilledToo} excused, ${seconds} s`);
      if (stall !== undefined) stalls.push(`${name}: ${stall}. Explain says: ${await explain(fleet, QUEUE)}`);
    }
    fleet.windDown();
    ending.abort();
    await flowing;
    if (stalls.length === 0) {
      const what = "P6: not all offsets are committed";
      await awaitSpill(({ uncommitted }) => uncommitted === 0, what, MAX_DELAY_MS + MAX_SETTLING_MS);
    }
  } finally {
    ending.abort();
    await flowing;
    const written = await fleet.stop();
    for (const note of written[QUEUE]) notes.push(note);
    for (const note of written[SPILLING_QUEUE]) spill.notes.push(note);
  }

  const wallAheadMs = Date.now() - nowMs();
  const letters = (await kafka.consume(deadLetterTopic)).map((record) => ({
    ...readDeadLetter(record),
    atMs: record.timestampMs - wallAheadMs,
  }));
  const verdict = judge({ setup, rounds, notes, letters });
  const spilling = judge({
    setup: spillingSetup,
    rounds: spillingRounds,
    lasting: spill.messages,
    notes: spill.notes,
    letters: [],
  });
  say(`${SPILLING_QUEUE}: spilled at ${spilledRounds} of ${rounds.length} faults, ${spilling.delaysKept} delays kept`);
  return {
    messages: verdict.messages + spilling.messages,
    unfinished: verdict.unfinished + spilling.unfinished,
    repeats: verdict.repeats + spilling.repeats,
    deadLetters: verdict.deadLetters,
    violations: [
      ...stalls,
      ...verdict.violations,
      ...spilling.violations.map((text) => `${SPILLING_QUEUE}: ${text}`),
      ...fleet.bugs,
    ],
  };
}

function explain({ servers: [{ admin }] }: Fleet, queue: Queue) {
  return admin.explain({ queue }, { timeoutMs: 10_000 }).then(({ advice }) => advice, String);
}
