import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Cause, Resolution } from "../../gen/sublet/v1/admin_pb.js";
import { NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { Track } from "../../src/queue/reading/track.js";
import { ByHand, jobs, MIB } from "../simulation/by-hand.js";
import { ids, ms, offsets } from "../support/puller.js";
import { range } from "../support/until.js";

// What a server says and does about a partition that it has no reason, or no room, to read.

const queue = { name: "jobs", partitions: 1, texts: { lease: "30m" } };
const causeOf = async (hand: ByHand) => (await hand.call("explain", { queue: "jobs" })).partitions[0].cause;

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

describe.each(["delayed", "leased"])("a first message that is %s, and unread since a restart", (state) => {
  /** The one batch is larger than the budget, so it is read only when something waits for it. */
  async function restarted() {
    const hand = await ByHand.start(MIB, [queue]);
    hand.stage.kafka.produce("jobs", 0, jobs(100, { bytes: 11_000 }));
    const leaseIds = ids(await hand.receive("jobs", 1));
    if (state === "delayed") await hand.call("nack", { leaseIds, delay: ms(3_600_000) });
    await hand.restart();
    await hand.stage.pass(30_000);
    return hand;
  }

  test("does not hide that the others only lack a worker", async () => {
    expect(await causeOf(await restarted())).toBe(Cause.NO_WORKERS);
  });

  test.each([
    { action: "RETRY", leased: range(100), deadLettered: 0n },
    { action: "SKIP", leased: range(100).slice(1), deadLettered: 0n },
    { action: "DEAD_LETTER", leased: range(100).slice(1), deadLettered: 1n },
  ])("takes an operator's $action", async ({ action, leased, deadLettered }) => {
    const hand = await restarted();
    const resolve = (offset: bigint) =>
      hand.call("resolveMessage", { queue: "jobs", partition: 0, offset, action: Resolution[action] });
    await expect(resolve(50n)).rejects.toThrow("it has not been read yet");
    await resolve(0n);
    const leases = await hand.receive("jobs");
    expect(offsets(leases).sort((a, b) => a - b)).toEqual(leased);
    expect(leases.filter(({ attempt }) => attempt === 2).length).toBe(action === "RETRY" ? 1 : 0);
    await hand.call("ack", { leaseIds: ids(leases), waitForCommit: true });
    expect(await hand.call("getLag", { queue: "jobs" })).toMatchObject({ totalLag: 0n, outcomes: { deadLettered } });
    expect(hand.bugs).toEqual([]);
  });
});
