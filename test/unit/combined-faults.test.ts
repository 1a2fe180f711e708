import { describe, expect, test } from "vitest";
import { StagedWorld } from "../simulation/staged-world.js";
import { type Commit, LogError } from "../simulation/sublet.js";

const CONTROL = "_sublet.control";

/** Replicas that have finished all `count` messages of each partition, and have read each other's commits. */
async function drained(count: number, replicas = 1, prepare = (_: StagedWorld) => {}) {
  const world = new StagedWorld();
  prepare(world);
  await world.topicWith(count, replicas);
  const servers = Array.from({ length: replicas }, (_, index) => world.start(index));
  void world.work();
  expect(await world.countAcks(() => {})).toBe(count * replicas);
  world.warnings.length = 0;
  return { world, servers };
}

describe("a pause holds while the control topic is hidden", () => {
  test("when the commits that told of it then expire", async () => {
    const { world, servers } = await drained(10);
    await world.setPaused(true);
    await world.through(servers[0].stop());
    world.denied.add(CONTROL);
    world.start();
    await world.time.run(10_000);
    expect(await world.countAcks(() => world.commits.clear())).toBe(0);
  });

  test("when the API has given the queue another topic than the file's", async () => {
    const { world, servers } = await drained(10);
    await world.topicWith(0, 1, "other");
    await world.admin("updateQueue", { config: { topics: ["other"] }, updateMask: { paths: ["topics"] } });
    await world.time.run(3000);
    await world.setPaused(true);
    await world.through(servers[0].stop());
    world.commits.delete("jobs-0");
    world.denied.add(CONTROL);
    expect(await world.countAcks(() => world.start())).toBe(0);
  });
});

test("a pause is in force when its call returns, after the control topic has been deleted", async () => {
  const { world, servers } = await drained(1);
  await world.setPaused(true);
  await world.setPaused(false);
  world.deleteTopic(CONTROL);
  await world.time.run(5000);
  const [server] = servers;
  const listing = server.call("pauseQueue", { queue: "jobs" }).then(() => server.call("listQueues", {}));
  expect(await world.through(listing)).toMatchObject({ queues: [{ paused: true }] });
});

describe("when the commits vanish, another replica's memory of them", () => {
  test("does not undo a Seek", async () => {
    const { world, servers } = await drained(50, 2);
    await world.setPaused(true);
    await world.admin("seek", { target: { case: "earliest", value: true } }, servers[0]);
    for (const server of servers) server.expire();
    world.commits.clear();
    await world.time.run(10_000);
    expect(await world.countAcks(() => world.setPaused(false))).toBe(100);
  });

  test("does not hide a cut in the log", async () => {
    const { world, servers } = await drained(50, 2);
    for (const server of servers) server.clock.freeze();
    for (const server of servers) server.expire();
    world.commits.clear();
    for (const partition of [0, 1]) {
      world.log.partition({ topic: "jobs", partition }).elect(20);
      world.append(60, partition);
    }
    const thaw = () => servers.map((server, index) => world.time.after(1000 + 5000 * index, () => server.clock.thaw()));
    expect(await world.countAcks(thaw)).toBe(120);
  });
});

describe("a failover says what it cannot carry over", () => {
  test("the commits, under a running server", async () => {
    const { world, servers } = await drained(100);
    servers[0].expire();
    world.deleteTopic();
    world.clusterId = "mirror";
    expect(await world.countAcks(() => world.topicWith(100))).toBe(100);
    expect(world.warnings).toContainEqual(expect.stringContaining("has no committed offset"));
  });

  test("the control topic", async () => {
    const { world, servers } = await drained(1);
    await world.setPaused(true);
    await world.through(servers[0].stop());
    world.deleteTopic(CONTROL);
    await world.countAcks(() => world.start());
    expect(world.warnings).toContainEqual(expect.stringContaining("pauses and changes made through the API are gone"));
  });
});

test("with no topic ids, a topic that is made again while its queue is paused is read from its start", async () => {
  const { world, servers } = await drained(100, 1, (each) => Object.assign(each, { hasTopicIds: false }));
  await world.setPaused(true);
  world.append(5000);
  await world.time.run(6000);
  world.deleteTopic();
  await world.topicWith(150);
  await world.time.run(10_000);
  await world.through(servers[0].stop());
  world.start();
  await world.time.run(2000);
  expect(await world.countAcks(() => world.setPaused(false))).toBe(150);
});

test("with startFrom latest, a partition that cannot answer at first holds up no other, and replays nothing", async () => {
  const world = new StagedWorld({ startFrom: "latest" });
  await world.topicWith(50, 2);
  const find = world.log.findOffsets.bind(world.log);
  world.log.findOffsets = async (ids, query) =>
    (await find(ids, query)).map((offset, at) =>
      ids[at].partition === 1 && world.commits.size === 0 ? new LogError("unreachable", "no leader") : offset,
    );
  void world.work();
  expect(await world.countAcks(() => world.start())).toBe(0);
  expect([...world.commits.values()].map(({ offset }) => offset)).toEqual([50, 50]);
});

test("a queue can do without the control topic again, although a topic that it no longer reads says otherwise", async () => {
  const { world, servers } = await drained(1);
  await world.setPaused(true);
  world.commits.set("retired-0", world.commits.get("jobs-0") as Commit);
  await world.setPaused(false);
  world.deleteTopic(CONTROL);
  await world.time.run(120_000);
  await world.through(servers[0].stop());
  world.denied.add(CONTROL);
  world.append(5);
  expect(await world.countAcks(() => world.start())).toBe(5);
});

describe("a broker that wrongly calls a topic missing", () => {
  test("does not get round startFrom fail", async () => {
    const world = new StagedWorld({ startFrom: "fail" });
    await world.topicWith(50);
    world.start();
    void world.work();
    await world.time.run(1000);
    expect(await world.countAcks(() => world.forget("jobs", 6000))).toBe(0);
  });

  test("replays nothing, even if the commits have vanished too", async () => {
    const { world } = await drained(50);
    world.commits.clear();
    expect(await world.countAcks(() => world.forget("jobs", 6000))).toBe(0);
  });

  test("does not undo a pause at start-up", async () => {
    const { world, servers } = await drained(1);
    await world.setPaused(true);
    await world.through(servers[0].stop());
    world.append(5);
    world.forget(CONTROL, 1000);
    expect(await world.countAcks(() => world.start())).toBe(0);
  });

  test("does not cost a stopping server its last commit, with no topic ids", async () => {
    const world = Object.assign(new StagedWorld(), { hasTopicIds: false });
    await world.topicWith(1);
    const server = world.start();
    await world.time.run(1000);
    world.forget("jobs", 3000);
    // The read that this wakes is the last to succeed.
    world.append(1);
    await world.time.run(500);
    void world.work();
    await world.time.run(500);
    expect(world.commits.get("jobs-0")?.offset).toBe(0);
    await world.through(server.stop());
    expect(world.commits.get("jobs-0")?.offset).toBe(2);
  });
});

test("with no topic ids, a topic that is made again with fewer partitions is served, and nothing is left wrong", async () => {
  const { world, servers } = await drained(10, 2, (each) => Object.assign(each, { hasTopicIds: false }));
  world.deleteTopic();
  await world.time.run(100);
  expect(await world.countAcks(() => world.topicWith(20))).toBe(20);
  expect(servers.map(({ replica }) => replica.health())).toEqual(servers.map(() => ({ ready: true, problems: [] })));
});
