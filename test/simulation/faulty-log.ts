import { faultyGroup } from "./faulty-group.js";
import { checkDeadLetter, noteRedriven } from "./judge/dead-letter-checks.js";
import type { SimulatedServer } from "./simulated-server.js";
import type { Stage } from "./stage.js";
import {
  CONTROL_TOPIC,
  type Draft,
  type Log,
  LogError,
  missingTopic,
  type ReadResult,
  STATE_TOPIC,
  topicAcl,
} from "./sublet.js";

const MAX_SLOW_WRITE_MS = 1500;
const MAX_SLOW_STATE_MS = 3000;

/** Sends one request. `work` is told whether its answer will be lost. */
export type Send = <T>(work: (isAnswerLost: boolean) => Promise<T>, mostMs?: number) => Promise<T>;

/** The in-memory log as one server reaches it: late, in whole batches, and sometimes not at all. */
export function faultyLog(stage: Stage, server: SimulatedServer): Log {
  const { kafka, time, chance, judge } = stage;
  const { log } = kafka;
  const { clock } = server;
  const flaky = (likelihood: number) => kafka.isFlaky && chance.happens(likelihood);
  const outage = (inDoubt: boolean) => new LogError("unreachable", "simulated outage", { inDoubt });
  const denial = (topic: string) =>
    kafka.denied.has(topic)
      ? new LogError("denied", `"${topic}" is denied`, { acl: topicAcl(topic, "Describe") })
      : undefined;
  const forgetting = (topic: string) => (kafka.forgettable.has(topic) && flaky(0.2) ? missingTopic(topic) : undefined);

  // The request lands even if its sender has died meanwhile.
  const send: Send = (work, mostMs = 10) =>
    new Promise((resolve, reject) => {
      if (clock.dead) return;
      judge.work.requests++;
      time.after(chance.between(0, mostMs), async () => {
        try {
          if (time.nowMs < kafka.downUntilMs || kafka.isFlaky) kafka.state.noteTrouble();
          if (time.nowMs < kafka.downUntilMs || flaky(0.04)) throw outage(false);
          const isAnswerLost = flaky(0.04);
          const result = await work(isAnswerLost);
          if (isAnswerLost) throw outage(true);
          clock.after(chance.between(0, 5), () => resolve(result));
        } catch (error) {
          clock.after(chance.between(0, 5), () => reject(error));
        }
      });
    });

  const writeControl = async (drafts: readonly Draft[], write: () => Promise<unknown>) => {
    const partition = log.partition({ topic: CONTROL_TOPIC, partition: 0 });
    const from = partition.marks.endOffset;
    await write();
    kafka.batches.written(
      partition,
      drafts.map((_, index) => from + index),
    );
    judge.controlWritten(drafts, from + drafts.length);
  };

  const writeDeadLetters: Log["append"] = async (topic, drafts, options) => {
    const queue = judge.queues.get(topic.slice(0, -".dlq".length));
    const isSlow = kafka.deadLetters === "slow";
    if (isSlow) queue?.delayDeadLetters(2 * MAX_SLOW_WRITE_MS);
    const write = async (isInDoubt: boolean) => {
      if (kafka.deadLetters === "refused") throw new LogError("refused", "simulated refusal");
      const results = await log.append(topic, drafts, options);
      drafts.forEach((draft, index) => {
        if (queue && typeof results[index].offset === "number") checkDeadLetter(queue, draft, isInDoubt);
      });
      return results;
    };
    return send(write, isSlow ? MAX_SLOW_WRITE_MS : 10).catch((error: LogError) => {
      judge.trace?.(`${server.name} could not write ${drafts.length} dead letters: ${error.message}`);
      if (error.kind !== "missing") queue?.refuseDeadLetters();
      throw error;
    });
  };

  // A slow write lands late, perhaps after its server has been deposed.
  const writeState: Log["append"] = (topic, sent, options) => {
    const { state } = kafka;
    // Damage to what is stored must not reach the bytes that the server still holds.
    const drafts = sent.map((draft) => ({ ...draft, value: draft.value && Buffer.from(draft.value) }));
    const write = async () => {
      if (kafka.denied.has(topic)) throw denial(topic);
      const results = await log.append(topic, drafts, options);
      results.forEach(({ offset }, index) => {
        if (typeof offset === "number") state.written(drafts[index], offset);
        else state.noteTrouble();
      });
      state.afterWrite.get(server)?.();
      return results;
    };
    return send(write, state.mode === "slow" ? MAX_SLOW_STATE_MS : 10).catch(failedOn(topic));
  };
  const failedOn = (topic: string) => (error: LogError) => {
    const isFirstUse = error.kind === "missing" && !kafka.state.exists && !kafka.state.wasDamaged;
    if (topic === STATE_TOPIC && !isFirstUse) kafka.state.noteTrouble();
    throw error;
  };

  return {
    throttles: log.throttles,
    describeTopics: (names) =>
      send(async () => {
        const topics = [...(await log.describeTopics(names))];
        return new Map(topics.map(([name, topic]) => [name, denial(name) ?? forgetting(name) ?? topic]));
      }),
    findOffsets: (partitions, query) =>
      send(async () =>
        (await log.findOffsets(partitions, query)).map((offset, at) => denial(partitions[at].topic) ?? offset),
      ).catch((error) => partitions.map(() => error)),
    readCommits: (group, partitions) => send(() => log.readCommits(group, partitions)),
    listCommits: (group) => send(() => log.listCommits(group)),
    createTopic: (spec) => send(() => log.createTopic(kafka.state.limit(spec))).catch(failedCreation),
    readSettings: (topics, keys) => send(() => log.readSettings(topics, keys)).catch(failedCreation),
    changeSettings: (topic, settings) => send(() => log.changeSettings(topic, settings)),
    openGroup: (name, identity, listener) => faultyGroup(stage, server, send, name, identity, listener),
    close: () => {},
    append(topic, drafts, options) {
      if (topic === STATE_TOPIC) return writeState(topic, drafts, options);
      if (topic.endsWith(".dlq")) return writeDeadLetters(topic, drafts, options);
      return send(async () => {
        if (topic !== CONTROL_TOPIC) return log.append(topic, drafts, options);
        let results: Awaited<ReturnType<Log["append"]>> = [];
        await writeControl(drafts, async () => {
          results = await log.append(topic, drafts, options);
        });
        return results;
      });
    },
    appendTogether: (writes) =>
      send(async () => {
        await writeControl(writes.get(CONTROL_TOPIC) ?? [], () => log.appendTogether(writes));
        for (const topic of writes.keys()) if (topic !== CONTROL_TOPIC) await noteRedriven(judge, log, topic);
      }),
    openReader() {
      const reader = log.openReader();
      let isClosed = false;
      return {
        close() {
          isClosed = true;
          reader.close();
        },
        read: (request, signal) =>
          new Promise((resolve, reject) => {
            const isWanted = () => !signal.aborted && !isClosed;
            judge.work.reads++;
            const read = async (): Promise<ReadResult> => {
              if (kafka.denied.has(request.topic)) throw denial(request.topic);
              const absence = request.topic === STATE_TOPIC ? forgetting(STATE_TOPIC) : undefined;
              if (absence !== undefined) throw absence;
              await reader.read({ ...request, maxBytes: 1 }, signal);
              const maxBytes = flaky(0.5) ? chance.between(1, 1500) : request.maxBytes;
              return kafka.batches.read(log.partition(request), request.offset, maxBytes, request.leaderEpoch);
            };
            send(read)
              .catch(failedOn(request.topic))
              .then(
                (result) => {
                  if (!isWanted()) return;
                  judge.handedOut(server, request, result);
                  resolve(result);
                },
                (error) => isWanted() && reject(error),
              );
          }),
      };
    },
  };

  /** A dead-letter topic that cannot be made holds its letters back as a refused write does. */
  function failedCreation(error: LogError): never {
    for (const queue of judge.queues.values()) if (queue.deadLetterCount === 0) queue.refuseDeadLetters();
    throw error;
  }
}
