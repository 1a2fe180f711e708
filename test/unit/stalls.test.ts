import { expect, test, vi } from "vitest";
import type { Job } from "../simulation/kafka.js";
import { type QueuePlan, Stage } from "../simulation/stage.js";
import type { Texts } from "../simulation/sublet.js";
import { range } from "../support/until.js";

// Places where features meet, each staged by hand and judged as a seed is. SIM_TRACE=1 prints every event.

const MIB = 1024 * 1024;
const trace = process.env.SIM_TRACE ? (line: string) => process.stdout.write(`${line}\n`) : undefined;

const queue = (partitions: number, texts: Texts = {}, name = "jobs"): QueuePlan => ({
  name,
  partitions,
  texts: { lease: "1s", ...texts },
});
const jobs = (count: number, job: Job = {}) => range(count).map(() => job);

async function expectNoViolation(
  maxBufferBytes: number,
  queues: QueuePlan[],
  script: (stage: Stage) => Promise<unknown>,
) {
  const stage = new Stage(1, { maxBufferBytes, metadataChars: 4096, queues }, { trace, keepGoing: true });
  expect((await stage.play(() => script(stage))).slice(0, 5)).toEqual([]);
}

/** The last partition of "jobs" that a server has, which is the first that it gives up. */
const partitionOf = (stage: Stage, server: object) =>
  [...stage.judge.queue("jobs").partitions.values()].findLast(({ owner }) => owner === server)?.partition as number;

test("messages go out after a restart, although the leases of before filled the budget", () =>
  expectNoViolation(MIB, [queue(12, { lease: "3s" })], async (stage) => {
    for (const index of range(60))
      stage.kafka.produce("jobs", index % 12, jobs(50, { bytes: 10, steps: ["drop", "ack"] }));
    const server = stage.startServer();
    const worker = stage.startWorker({ queue: "jobs", maxMessages: 3000 });
    await stage.pass(1000);
    worker.die();
    await stage.through(server.stop(0));
    await stage.pass(4000);
    stage.startServer();
    stage.startWorker({ queue: "jobs", maxMessages: 100 });
    await stage.pass(10_000);
  }));

test("large messages that wait for a retry stay within the budget, and hold up no other queue", () =>
  expectNoViolation(4 * MIB, [queue(24), queue(1, {}, "other")], async (stage) => {
    for (const partition of range(24))
      stage.kafka.produce("jobs", partition, [{ bytes: 900_000, steps: [{ delayMs: 3000 }, "ack"] }]);
    stage.startServer();
    const worker = stage.startWorker({ queue: "jobs", maxMessages: 100 });
    await stage.pass(2500);
    worker.die();
    await stage.pass(5000);
    stage.kafka.produce("other", 0, jobs(100));
    stage.startWorker({ queue: "other", maxMessages: 10 });
    await stage.pass(10_000);
    stage.startWorker({ queue: "jobs", maxMessages: 100 });
  }));

test.each([0, 1])("with maxInFlight 1, work goes on after a worker of replica %i dies with a lease", (index) =>
  expectNoViolation(4 * MIB, [queue(2, { maxInFlight: "1", maxAttempts: "2" })], async (stage) => {
    const servers = [stage.startServer(), stage.startServer()];
    await stage.pass(1000);
    stage.kafka.produce("jobs", partitionOf(stage, servers[index]), [{ steps: ["hang", "ack"] }]);
    const worker = stage.startWorker({ queue: "jobs", maxMessages: 10, server: servers[index] });
    await stage.pass(1000);
    for (const partition of range(2)) stage.kafka.produce("jobs", partition, jobs(25));
    worker.die();
    await stage.pass(2000);
    stage.startWorker({ queue: "jobs", maxMessages: 10, server: servers[index] });
    await stage.pass(10_000);
  }),
);

test("work goes on when a last attempt runs through another replica, and its partition moves to a third", () =>
  expectNoViolation(4 * MIB, [queue(6, { maxAttempts: "2" })], async (stage) => {
    const [near, owner] = [stage.startServer(), stage.startServer()];
    await stage.pass(1000);
    const moving = partitionOf(stage, owner);
    stage.kafka.produce("jobs", moving, [{ steps: ["drop", "hang"] }]);
    stage.startWorker({ queue: "jobs", maxMessages: 10, server: near });
    await stage.pass(2500);
    const third = stage.startServer();
    await stage.pass(1000);
    expect(stage.judge.queue("jobs").partition("jobs", moving).owner?.name).toBe(third.name);
    // The last attempt ends well.
    stage.endMisbehaviour();
    await stage.pass(1000);
    for (const partition of range(6)) stage.kafka.produce("jobs", partition, jobs(10));
    await stage.pass(10_000);
  }));

test("a last attempt that finds no empty stream holds up no other message", () =>
  expectNoViolation(4 * MIB, [queue(1, { maxAttempts: "2" })], async (stage) => {
    stage.kafka.produce("jobs", 0, [{ steps: ["hang"] }, { steps: ["drop", "ack"] }]);
    stage.startServer();
    stage.startWorker({ queue: "jobs", maxMessages: 100 });
    await stage.pass(2000);
    stage.kafka.produce("jobs", 0, jobs(50));
    await stage.pass(10_000);
  }));

test("a message that does not fit the rest of max_bytes holds up no smaller one", () =>
  expectNoViolation(4 * MIB, [queue(2)], async (stage) => {
    stage.kafka.produce("jobs", 0, [{ steps: ["hang"] }]);
    stage.startServer();
    stage.startWorker({ queue: "jobs", maxMessages: 100, maxBytes: 500_000 });
    await stage.pass(1000);
    stage.kafka.produce("jobs", 0, [{ bytes: 600_000 }]);
    await stage.pass(1000);
    for (const partition of range(2)) stage.kafka.produce("jobs", partition, jobs(25));
    await stage.pass(10_000);
  }));

test.each([
  { change: "stop", deadLetters: "refused" },
  { change: "stop", deadLetters: "slow" },
  { change: "move", deadLetters: "refused" },
  { change: "move", deadLetters: "slow" },
] as const)("a reject outlasts a $change while its dead letter is $deadLetters", ({ change, deadLetters }) =>
  expectNoViolation(4 * MIB, [queue(2)], async (stage) => {
    stage.kafka.deadLetters = deadLetters;
    for (const partition of range(2)) stage.kafka.produce("jobs", partition, jobs(3, { steps: ["reject"] }));
    const server = stage.startServer();
    stage.startWorker({ queue: "jobs", maxMessages: 10 });
    await stage.pass(400);
    if (change === "stop") await stage.through(server.stop(0));
    stage.startServer();
    await stage.pass(3000);
    stage.kafka.deadLetters = "taken";
  }),
);

test("three replicas share the burst of a rateLimit of 1", () =>
  expectNoViolation(4 * MIB, [queue(3, { rateLimit: "1" })], async (stage) => {
    const servers = range(3).map(() => stage.startServer());
    for (const partition of range(3)) stage.kafka.produce("jobs", partition, jobs(5));
    await stage.pass(10_000);
    for (const server of servers) stage.startWorker({ queue: "jobs", maxMessages: 10, server });
    await stage.pass(5000);
  }));

test("a stale nack changes nothing after a stop with more live leases than the checkpoint lists", () =>
  expectNoViolation(4 * MIB, [queue(1, { lease: "3s", maxAttempts: "0" })], async (stage) => {
    for (const _ of range(20)) stage.kafka.produce("jobs", 0, jobs(50, { steps: ["drop", "hang"] }));
    const server = stage.startServer();
    stage.startWorker({ queue: "jobs", maxMessages: 2000, usesReceive: true });
    await stage.pass(3500);
    await stage.through(server.stop(0));
    const successor = stage.startServer();
    await stage.pass(200);
    const stale = [...stage.judge.queue("jobs").leases.values()].filter(({ attempt }) => attempt === 1);
    await stage.through(successor.call("nack", { leaseIds: stale.map(({ id }) => id), delay: {} }));
    await stage.pass(5000);
  }));

test.each([
  ["cut off", { maxInFlight: "6" }],
  ["cut off", { rateLimit: "20" }],
  ["frozen", { maxInFlight: "6" }],
  ["frozen", { rateLimit: "20" }],
])("an owner goes on with its share, and within the limit, while the keeper is %s: %o", (fault, limit) =>
  expectNoViolation(4 * MIB, [queue(2, { ...limit, lease: "20s" })], async (stage) => {
    const servers = [stage.startServer(), stage.startServer()];
    await stage.pass(1000);
    const [first, second] = stage.judge.queue("jobs").partitions.values();
    const [keeper, other] = servers[0] === first.owner ? servers : [servers[1], servers[0]];
    for (const index of range(40)) stage.kafka.produce("jobs", index % 2, jobs(80, { bytes: 10 }));
    for (const server of servers) stage.startWorker({ queue: "jobs", maxMessages: 10, server });
    await stage.pass(2000);
    // Acks that went to the keeper would be lost, and their leases would take up the share.
    const anyServer = vi.spyOn(stage, "anyServer").mockReturnValue(other);
    if (fault === "frozen") keeper.clock.freeze();
    stage.network.blackHole([keeper, other], 9000);
    if (fault === "frozen") stage.judge.frozenUntilMs = stage.time.nowMs + 9000;
    await stage.pass(8000);
    expect(stage.time.nowMs - second.leasedAtMs).toBeLessThan(500);
    await stage.pass(1000);
    anyServer.mockRestore();
    if (fault === "frozen") keeper.clock.thaw();
  }),
);
