import { afterEach, expect, test, vi } from "vitest";
import { DueDeadLetters } from "../../src/core/partition/due-dead-letters.js";
import { Intake } from "../../src/core/partition/intake.js";
import { Ledger } from "../../src/core/partition/ledger.js";
import { Payloads } from "../../src/core/partition/payloads.js";
import { Scheduler } from "../../src/core/scheduling/scheduler.js";
import { ByHand, jobs, MIB } from "../simulation/by-hand.js";
import { ids, offsets } from "../support/puller.js";
import { range, sorted } from "../support/until.js";

const queue = (name: string) => ({ name, partitions: 1, texts: { lease: "10m" } });
const throwOnce = (owner, method: string) =>
  vi.spyOn(owner.prototype, method).mockImplementationOnce(() => {
    throw new Error("planted");
  });

async function restarts({ stage, server }: ByHand) {
  const text = String(await stage.through(server.metrics()));
  return Object.fromEntries(
    [...text.matchAll(/^sublet_queue_restarts_total{queue="(\w+)"} (\d+)/gm)].map(([, name, count]) => [
      name,
      Number(count),
    ]),
  );
}

afterEach(() => void vi.restoreAllMocks());

test.each([
  ["a turn", Scheduler, "plan"],
  ["a read", Intake, "receive"],
  ["a settlement", Ledger, "settle"],
  ["a commit", Ledger, "snapshot"],
  ["a dead letter", DueDeadLetters, "take"],
  ["an operator's call", Ledger, "resolve"],
])("a throw in %s restarts its queue from the last commit, and no other", async (_, owner, method) => {
  const hand = await ByHand.start(4 * MIB, [queue("bad"), queue("good")]);
  const { stage } = hand;
  for (const name of ["bad", "good"]) stage.kafka.produce(name, 0, jobs(4));
  const [kept, taken] = [await hand.receive("good"), await hand.receive("bad")];
  await hand.call("ack", { leaseIds: [taken[0].id], waitForCommit: true });
  await stage.pass(500);

  throwOnce(owner, method);
  stage.kafka.produce("bad", 0, jobs(1));
  const calls = [
    hand.server.call("nack", { leaseIds: [taken[1].id], action: 3 }),
    hand.server.call("resolveMessage", { queue: "bad", partition: 0, offset: 2n, action: 1 }),
  ];
  await stage.through(Promise.all(calls));
  await stage.pass(3000);

  expect(await restarts(hand)).toEqual({ bad: 1, good: 0 });
  expect(hand.bugs).toEqual([expect.stringContaining("restarts from its last commit")]);
  expect(sorted(offsets(await hand.receive("bad"))).filter((offset) => offset !== 1)).toEqual([2, 3, 4]);
  expect((await hand.call("extend", { leaseIds: ids(kept) })).failures).toEqual([]);
});

test("a throw in the last commit of a queue that is being replaced does not keep its successor from starting", async () => {
  const hand = await ByHand.start(4 * MIB, [queue("jobs")]);
  hand.stage.kafka.produce("jobs", 0, jobs(5));
  const { snapshot } = Ledger.prototype;
  vi.spyOn(Ledger.prototype, "snapshot").mockImplementation(function (this: Ledger, moment, handOver) {
    if (handOver) throw new Error("planted");
    return snapshot.call(this, moment, handOver);
  });
  await hand.call("updateQueue", { queue: "jobs", config: { ordering: "key" }, updateMask: { paths: ["ordering"] } });
  expect([(await hand.receive("jobs")).length, hand.bugs.length]).toEqual([5, 1]);
});

test("a throw in one queue, while it makes room for another, restarts the one that threw", async () => {
  const hand = await ByHand.start(MIB, [queue("bad"), queue("good")]);
  for (const _ of range(8)) hand.stage.kafka.produce("bad", 0, jobs(10, { bytes: 10_000 }));
  await hand.receive("bad", 60);
  throwOnce(Payloads, "drop");
  hand.stage.kafka.produce("good", 0, jobs(1, { bytes: 900_000 }));
  expect([(await hand.receive("good")).length, await restarts(hand)]).toEqual([1, { bad: 1, good: 0 }]);
});
