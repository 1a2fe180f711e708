import type { GroupListener, Log } from "../../src/log/log.js";
import { LogError, missingTopic, topicAcl } from "../../src/log/log-error.js";
import type { MemoryMember } from "../../src/memory/memory-group.js";
import type { ProcessClock } from "./fake-time.js";
import type { World } from "./world.js";

/** The in-memory log as one server reaches it: late, in small pieces, and sometimes not at all. */
export function faultyLog(
  world: World,
  clock: ProcessClock,
  joined: (member: MemoryMember, listener: GroupListener) => void,
): Log {
  const { log, time, checker } = world;
  const outage = () => new LogError("unreachable", "simulated outage");

  const denial = (topic: string) =>
    world.denied.has(topic)
      ? new LogError("denied", `"${topic}" is denied`, { acl: topicAcl(topic, "Describe") })
      : undefined;

  /** The request lands even if its sender has died meanwhile. Either it or its answer may be lost. */
  function call<T>(work: () => Promise<T>, mostMs = 10) {
    return new Promise<T>((resolve, reject) => {
      if (clock.dead) return;
      time.after(world.between(0, mostMs), async () => {
        try {
          if (world.fault(0.04)) throw outage();
          const result = await work();
          if (world.fault(0.04)) throw outage();
          clock.after(world.between(0, 5), () => resolve(result));
        } catch (error) {
          clock.after(world.between(0, 5), () => reject(error));
        }
      });
    });
  }

  return {
    describeTopics: (names) =>
      call(
        async () =>
          new Map(
            [...(await log.describeTopics(names))].map(([name, topic]) => [
              name,
              denial(name) ?? (world.isForgetful(name) ? missingTopic(name) : topic),
            ]),
          ),
      ),
    findOffsets: (partitions, query) =>
      call(async () =>
        (await log.findOffsets(partitions, query)).map((offset, at) => denial(partitions[at].topic) ?? offset),
      ).catch((error) => partitions.map(() => error)),
    readCommits: (group, partitions) => call(() => log.readCommits(group, partitions)),
    listCommits: (group) => call(() => log.listCommits(group)),
    createTopic: (spec) => call(() => log.createTopic(spec)),
    readSettings: (topics, keys) => call(() => log.readSettings(topics, keys)),
    changeSettings: (topic, settings) => call(() => log.changeSettings(topic, settings)),
    throttles: log.throttles,
    appendTogether: (writes) => call(() => log.appendTogether(writes)),
    close: () => {},
    append: (topic, drafts, options) =>
      call(async () => {
        const results = await log.append(topic, drafts, options);
        for (const { headers } of topic.endsWith(".dlq") ? drafts : []) {
          const fact = (name: string) => Number(headers.findLast(({ key }) => key === `__dlq.errors.${name}`)?.value);
          checker.excused(fact("partition"), fact("offset"));
        }
        return results;
      }),
    openReader() {
      const reader = log.openReader();
      return {
        close: () => reader.close(),
        read: (request, signal) =>
          new Promise((resolve, reject) => {
            const unlessAborted = (settle) => (value) => signal.aborted || settle(value);
            call(async () => {
              if (world.denied.has(request.topic)) throw denial(request.topic);
              return reader.read({ ...request, maxBytes: world.between(1, 1500) }, signal);
            }).then(unlessAborted(resolve), unlessAborted(reject));
          }),
      };
    },
    openGroup(name, identity, listener) {
      const member = log.openGroup(name, identity, {
        ...listener,
        async assigned(assignment) {
          const { memberId } = member;
          await clock.sleep(world.between(0, 30));
          if (member.isLive && member.memberId === memberId) await listener.assigned(assignment);
          listener.changed();
        },
      });
      joined(member, listener);
      return {
        get isLive() {
          return member.isLive;
        },
        problem: undefined,
        subscribe: (partitions) => member.subscribe(partitions),
        leave: () => member.leave(),
        commit(commits) {
          const { memberId } = member;
          const apply = async () => {
            if (member.memberId !== memberId) return commits.map(() => new LogError("fenced", "an old generation"));
            const results = await member.commit(commits);
            commits.forEach(({ partition, offset }, index) => {
              if (results[index] === undefined) checker.committed(partition, offset);
            });
            return results;
          };
          return call(apply, world.fault(0.05) ? 500 : 10).catch((error) => commits.map(() => error));
        },
      };
    },
  };
}
