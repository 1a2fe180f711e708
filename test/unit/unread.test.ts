import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Cause, Resolution } from "../../gen/sublet/v1/admin_pb.js";
import { NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { LogError } from "../../src/log/log-error.js";
import { Track } from "../../src/queue/reading/track.js";
import { ByHand, jobs, MIB } from "../simulation/by-hand.js";
import { ids, ms, offsets } from "../support/puller.js";
import { range } from "../support/until.js";

// What a server says and does about a partition that it has no reason, or no room, to read.

const queue = { name: "jobs", partitions: 1, texts: { lease: "30m" } };
const causeOf = async (hand: ByHand) => (await hand.call("explain", { queue: "jobs" })).partitions[0].cause;
const resolve = (hand: ByHand, action: string, offset = 0n) =>
  hand.call("resolveMessage", { queue: "jobs", partition: 0, offset, action: Resolution[action] });

describe("a read fault lasts as long as its cause", () => {
  /** Mends a denied topic after a minute, and gives the causes from before and after. */
  async function causesAroundMending(hand: ByHand) {
    await hand.stage.pass(60_000);
    const during = await causeOf(hand);
    hand.stage.kafka.denied.clear();
    await hand.stage.pass(60_000);
    const started = vi.spyOn(Track.prototype, "start");
    onTestFinished(() => started.mockRestore());
    await hand.stage.pass(60_000);
    expect(started).not.toHaveBeenCalled();
    return [during, await causeOf(hand)];
  }

  test("when the worker that wanted the read has left", async () => {
    const hand = await ByHand.start(16 * MIB, [queue]);
    for (const _ of range(100)) hand.stage.kafka.produce("jobs", 0, jobs(10, { bytes: 10_000 }));
    await hand.stage.pass(1000);
    hand.stage.kafka.denied.add("jobs");
    const leases = await hand.receive("jobs", 100);
    await hand.stage.pass(1500);
    await hand.call("nack", { leaseIds: ids(leases), action: NackAction.RELEASE });
    expect(await causesAroundMending(hand)).toEqual([Cause.BLOCKED, Cause.NO_WORKERS]);
  });

  test("when a new queue has taken the room to read on", async () => {
    const hand = await ByHand.start(2 * MIB, [queue, { name: "later", partitions: 1, texts: {}, isMadeByApi: true }]);
    for (const _ of range(100)) hand.stage.kafka.produce("jobs", 0, jobs(100, { bytes: 1000 }));
    await hand.receive("jobs", 2000);
    hand.stage.kafka.denied.add("jobs");
    await hand.receive("jobs");
    await hand.call("createQueue", { queue: "later", config: { topics: ["later"] } });
    expect(await causesAroundMending(hand)).toEqual([Cause.BLOCKED, Cause.BUFFER_FULL]);
  });
});

test.each([1, 3])(
  "corrupt batches of %i partitions stay reported while another queue takes the room",
  async (partitions) => {
    const hand = await ByHand.start(MIB, [
      { ...queue, partitions },
      { ...queue, name: "busy" },
    ]);
    const { kafka, judge } = hand.stage;
    const read = kafka.batches.read.bind(kafka.batches);
    const healthy = kafka.log.partition({ topic: "busy", partition: 0 });
    const pieces = {
      [Symbol.iterator]: () => ({
        next() {
          throw new LogError("corrupt", "the batch at offset 0 is corrupt");
        },
      }),
    };
    const corrupt = vi.spyOn(kafka.batches, "read").mockImplementation((log, ...request) => {
      const result = read(log, ...request);
      return result.bytes === 0 || log === healthy ? result : { ...result, pieces };
    });
    const causes = async () => (await hand.call("explain", { queue: "jobs" })).partitions.map(({ cause }) => cause);
    judge.handedOut = () => {};
    for (const partition of range(partitions)) kafka.produce("jobs", partition, jobs(100, { bytes: 11_000 }));
    await hand.call("receive", { queue: "jobs", maxMessages: 1, wait: ms(3000) });
    for (const _ of range(10)) kafka.produce("busy", 0, jobs(100, { bytes: 11_000 }));
    for (const _ of range(250)) {
      await hand.call("ack", { leaseIds: ids(await hand.receive("busy", 4)) });
      await hand.stage.pass(200);
      expect(await causes()).toEqual(Array(partitions).fill(Cause.BLOCKED));
    }
    corrupt.mockRestore();
    await hand.stage.pass(120_000);
    expect(await causes()).toEqual(Array(partitions).fill(Cause.NO_WORKERS));
  },
);

describe.each(["delayed", "leased"])("a first message that is %s, and unread since a restart", (state) => {
  /** The one batch is larger than the budget, so it is read only when something waits for it. */
  async function restarted(texts = {}) {
    const hand = await ByHand.start(MIB, [{ ...queue, texts: { ...queue.texts, ...texts } }]);
    hand.stage.kafka.produce(
      "jobs",
      0,
      range(100).map((index) => ({ bytes: 11_000, key: `${index}` })),
    );
    const leaseIds = ids(await hand.receive("jobs", 1));
    if (state === "delayed") await hand.call("nack", { leaseIds, delay: ms(3_600_000) });
    await hand.restart();
    await hand.stage.pass(30_000);
    return { hand, leaseIds };
  }

  test("does not hide that the others only lack a worker", async () => {
    expect(await causeOf((await restarted()).hand)).toBe(Cause.NO_WORKERS);
  });

  test.each([
    { action: "RETRY", leased: range(100), deadLettered: 0n },
    { action: "SKIP", leased: range(100).slice(1), deadLettered: 0n },
    { action: "DEAD_LETTER", leased: range(100).slice(1), deadLettered: 1n },
  ])("takes an operator's $action", async ({ action, leased, deadLettered }) => {
    const { hand } = await restarted();
    await expect(resolve(hand, action, 50n)).rejects.toThrow("it has not been read yet");
    await resolve(hand, action);
    const leases = await hand.receive("jobs");
    expect(offsets(leases).sort((a, b) => a - b)).toEqual(leased);
    expect(leases.filter(({ attempt }) => attempt === 2).length).toBe(action === "RETRY" ? 1 : 0);
    await hand.call("ack", { leaseIds: ids(leases), waitForCommit: true });
    expect(await hand.call("getLag", { queue: "jobs" })).toMatchObject({ totalLag: 0n, outcomes: { deadLettered } });
    expect(hand.bugs).toEqual([]);
  });

  test.each(["latest", "fail"].flatMap((policy) => ["skip", "ack"].map((how) => [how, policy])))(
    "is not needed after a %s, so its removal costs no other message (%s)",
    async (how, onOffsetOutOfRange) => {
      const { hand, leaseIds } = await restarted({ onOffsetOutOfRange });
      if (how === "skip") await resolve(hand, "SKIP");
      else await hand.call("ack", { leaseIds, waitForCommit: true });
      hand.stage.kafka.deleteBefore("jobs", 0, 1);
      expect(await hand.receive("jobs")).toHaveLength(99);
    },
  );

  test.each(["key", "partition"])("is not blamed after a skip (ordering: %s)", async (ordering) => {
    const { hand } = await restarted({ ordering });
    await resolve(hand, "SKIP");
    expect(await causeOf(hand)).toBe(Cause.NO_WORKERS);
  });

  test("is counted as missed if compaction has removed it", async () => {
    const { hand } = await restarted();
    hand.stage.kafka.compact("jobs", 0, (offset) => offset === 0);
    if (state === "leased") await resolve(hand, "DEAD_LETTER");
    expect(await hand.receive("jobs")).toHaveLength(99);
    expect(await hand.call("getLag", { queue: "jobs" })).toMatchObject({ outcomes: { missed: 1n, deadLettered: 0n } });
  });
});

test("an unread message under a lease range is named as held, and can be retried", async () => {
  const hand = await ByHand.start(2 * MIB, [queue]);
  hand.stage.kafka.state.setMode("denied");
  hand.stage.kafka.produce("jobs", 0, jobs(2000, { bytes: 1100 }));
  expect(await hand.receive("jobs")).toHaveLength(2000);
  await hand.restart();
  expect(await causeOf(hand)).toBe(Cause.MESSAGE_HELD);
  await expect(resolve(hand, "DEAD_LETTER", 1n)).rejects.toThrow("it has not been read yet");
  await resolve(hand, "RETRY");
  expect(offsets(await hand.receive("jobs"))).toEqual([0]);
});

test.each([
  { action: "ack", outcomes: { acked: 100n, missed: 0n } },
  { action: "nack", outcomes: { acked: 99n, missed: 1n } },
] as const)(
  "an unread leased message that retention removes is counted once, after its $action",
  async ({ action, outcomes }) => {
    const hand = await ByHand.start(MIB, [queue]);
    hand.stage.kafka.produce("jobs", 0, jobs(100, { bytes: 11_000 }));
    const leaseIds = ids(await hand.receive("jobs", 1));
    await hand.restart();
    hand.stage.kafka.deleteBefore("jobs", 0, 1);
    await hand.call("ack", { leaseIds: ids(await hand.receive("jobs")) });
    await hand.call(action, { leaseIds, ...(action === "nack" && { action: NackAction.RELEASE }) });
    expect(await hand.receive("jobs")).toEqual([]);
    expect(await hand.call("getLag", { queue: "jobs" })).toMatchObject({ totalLag: 0n, outcomes });
  },
);

test("a partition that arrives with many retries is read, although another has filled the bookkeeping", async () => {
  const hand = await ByHand.start(MIB, [{ ...queue, partitions: 32 }]);
  const { stage } = hand;
  const other = stage.startServer();
  await stage.pass(15_000);
  const { partitions } = await hand.call("getLag", { queue: "jobs" });
  const [moving, full] = [false, true].map((isOurs) =>
    partitions.findIndex(({ replica }) => (replica === hand.server.address) === isOurs),
  );
  stage.kafka.produce("jobs", moving, jobs(300, { bytes: 10 }));
  await hand.call("nack", { leaseIds: ids(await hand.receive("jobs")), delay: ms(120_000) });
  for (const _ of range(50)) stage.kafka.produce("jobs", full, jobs(100, { bytes: 10 }));
  await hand.receive("jobs");
  await stage.through(other.stop(0));
  await stage.pass(200_000);
  expect((await hand.receive("jobs")).map(({ partition }) => partition)).toContain(moving);
});
