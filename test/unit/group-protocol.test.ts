import { createHash } from "node:crypto";
import { expect, test } from "vitest";
import { type PartitionId, partitionsOf } from "../../src/core/partition-id.js";
import { unwrap, wrapSubscription } from "../../src/kafka/group/consumer-protocol.js";
import { COMPACT, GroupProtocol, PLAIN } from "../../src/kafka/group/group-protocol.js";
import { range, seeded } from "../support/until.js";

const hashed = (text: string, chars: number) =>
  createHash("shake256", { outputLength: chars }).update(text).digest("base64url").slice(0, chars);
const topicsOf = (count: number, partitions: number) =>
  range(count).flatMap((index) => partitionsOf(hashed(`${index}`, 249), partitions));

function member(index: number, visible: string[] = []) {
  const identity = {
    replicaId: hashed(`replica ${index}`, 36),
    address: `sublet-${index}.sublet.production.svc.cluster.local:7468`,
    weight: 1,
  };
  return new GroupProtocol(identity, async () => visible);
}

/** One round, led by the first member. `bytes` is what Kafka would store. */
async function round(
  form: string,
  members: GroupProtocol[],
  wanted: (index: number) => PartitionId[],
  owned = (_: number): PartitionId[] => [],
) {
  const joined = members.map((each, index) => ({
    memberId: `member ${String(index).padStart(3)}`,
    memberMetadata: each.offer(wanted(index), owned(index)).find(({ name }) => name === form)?.metadata as Buffer,
  }));
  const assigned = members[0].assign(form, 1, joined).map(({ memberAssignment }) => memberAssignment);
  const bytes = [...joined.map(({ memberMetadata }) => memberMetadata), ...assigned].reduce(
    (sum, { length }) => sum + length + 100,
    0,
  );
  return { bytes, views: await Promise.all(members.map((each, index) => each.read(form, assigned[index]))) };
}

test("both forms tell every member the same, even of topics that it does not read", async () => {
  const all = [...topicsOf(3, 4), { topic: "sparse", partition: 7 }];
  const members = range(3).map((index) =>
    member(
      index,
      all.map(({ topic }) => topic),
    ),
  );
  for (const form of [COMPACT, PLAIN]) {
    const { views } = await round(form, members, (index) => [all.slice(0, 4), all, []][index]);
    expect(views[0]).toMatchObject({
      complete: true,
      members: [{ partitions: all.slice(0, 4) }, {}, { leaving: true }],
    });
    expect(views[0]?.members[1].partitions).toHaveLength(9);
    expect([views[1], views[2]]).toEqual([views[0], views[0]]);
  }
});

test("32 replicas of 1,000 longest names and 10,000 partitions fit in Kafka's record, however scattered", async () => {
  const all = topicsOf(1000, 10);
  const random = seeded(1);
  const owners = all.map(() => Math.floor(random() * 32));
  const { bytes, views } = await round(
    COMPACT,
    range(32).map((index) => member(index)),
    () => all,
    (index) => all.filter((_, at) => owners[at] === index),
  );
  expect(bytes).toBeLessThan(1024 * 1024);
  expect(views[31]?.members.flatMap(({ partitions }) => partitions).length).toBeGreaterThan(9500);
});

test("a small group prefers the plain form, until it is large or has overflowed", async () => {
  const preferred = (protocol: GroupProtocol, wanted: PartitionId[]) => protocol.offer(wanted, [])[0].name;
  const few = topicsOf(1, 3);
  const members = range(16).map((index) => member(index));
  expect([preferred(members[0], few), preferred(members[0], topicsOf(10, 1))]).toEqual([PLAIN, COMPACT]);
  await round(PLAIN, members, () => few);
  expect(preferred(members[0], few)).toBe(COMPACT);
  const alone = member(0);
  expect([alone.noteOverflow(), preferred(alone, few), alone.noteOverflow()]).toEqual([true, COMPACT, false]);
});

test.each([
  [[2, 3], 2],
  [[2, undefined], 1],
])("members that read the checkpoint formats %j may write %i", async (formats, expected) => {
  const leader = member(0);
  const joined = formats.map((checkpointFormat, index) => {
    const said = JSON.parse(String(unwrap("subscription", member(index).offer([], [])[0].metadata)));
    return {
      memberId: `${index}`,
      memberMetadata: wrapSubscription([], Buffer.from(JSON.stringify({ ...said, checkpointFormat }))),
    };
  });
  const [{ memberAssignment }] = leader.assign(PLAIN, 1, joined);
  expect((await leader.read(PLAIN, memberAssignment))?.checkpointFormat).toBe(expected);
});
