import type { Send } from "./faulty-log.js";
import { checkCommit } from "./judge/commit-checks.js";
import type { SimulatedServer } from "./simulated-server.js";
import type { Stage } from "./stage.js";
import { type Group, type GroupListener, type Log, LogError } from "./sublet.js";

type Identity = Parameters<Log["openGroup"]>[1];
type PartitionId = Parameters<Group["subscribe"]>[0][number];

/** One server's membership of one queue's group. It tells the judge of rebalances and commits. */
export function faultyGroup(
  { kafka, chance, judge, time }: Stage,
  server: SimulatedServer,
  send: Send,
  name: string,
  identity: Identity,
  listener: GroupListener,
): Group {
  const queue = judge.queueOfGroup(name);
  /** The partitions whose latest commit Kafka has refused, or not answered. */
  const unconfirmed = new Map<string, PartitionId>();
  const letGo = (kept: readonly PartitionId[]) => {
    for (const [key, { topic, partition }] of unconfirmed) {
      if (kept.some((id) => id.topic === topic && id.partition === partition)) continue;
      unconfirmed.delete(key);
      queue?.partition(topic, partition).upset(0);
    }
  };

  const member = kafka.log.openGroup(name, identity, {
    lost: () => listener.lost(),
    changed: () => listener.changed(),
    async assigned(assignment) {
      const { memberId, owned } = member;
      membership.isRebalancing = true;
      queue?.rebalanced();
      await server.clock.sleep(chance.between(0, 30));
      judge.trace?.(`${server.name} is assigned [${owned.map((id) => `${id.topic}-${id.partition}`)}] in ${name}`);
      if (member.isLive && member.memberId === memberId) await listener.assigned(assignment);
      letGo(owned);
      membership.kept = owned;
      membership.isRebalancing = false;
      queue?.rebalanced();
      listener.changed();
    },
  });
  const membership = { member, listener, queue, isRebalancing: false, kept: member.owned };
  server.memberships.add(membership);

  return {
    get isLive() {
      return member.isLive;
    },
    problem: undefined,
    subscribe: (partitions) => member.subscribe(partitions),
    leave() {
      letGo([]);
      if (!member.isLive) queue?.upset(server, 0);
      queue?.rebalanced();
      server.memberships.delete(membership);
      return member.leave();
    },
    async commit(commits) {
      const { memberId } = member;
      judge.work.commits++;
      const apply = async () => {
        if (member.memberId !== memberId) return commits.map(() => new LogError("fenced", "an old generation"));
        const results = await member.commit(commits);
        commits.forEach((commit, index) => {
          if (results[index] !== undefined) return;
          kafka.committedOn(commit.topic);
          if (queue !== undefined && judge.readsCommits)
            checkCommit(queue.partition(commit.topic, commit.partition), commit, server);
        });
        return results;
      };
      const isSlow = kafka.isFlaky && chance.happens(0.05);
      const sentAtMs = time.nowMs;
      const results = await send(apply, isSlow ? 500 : 10).catch((error) => commits.map(() => error));
      commits.forEach((commit, index) => {
        const key = `${commit.topic}-${commit.partition}`;
        if (results[index] === undefined) unconfirmed.delete(key);
        else {
          unconfirmed.set(key, commit);
          judge.trace?.(`${server.name}'s commit of ${key}, sent at ${sentAtMs}, failed: ${results[index].message}`);
        }
      });
      return results;
    },
  };
}
