import { expect, test } from "vitest";
import type { Lease } from "../../gen/sublet/v1/dispatch_pb.js";
import { sleep } from "../../src/log/clock.js";
import { LogError } from "../../src/log/log-error.js";
import { ByHand, jobs, MIB } from "../simulation/by-hand.js";
import { HOUR_MS, produce, queue } from "../simulation/one-partition.js";
import { ids } from "../support/puller.js";
import { range } from "../support/until.js";

/** Starts a server whose commits are slow, and stops it during the first. Resolves to how long the stop took. */
async function stopDuringFirstCommit(hand: ByHand, commitMs: number, missing: number[] = [], acks: Lease[] = []) {
  const { stage } = hand;
  await stage.through(hand.server.stop(0));
  const { log } = stage.kafka;
  const openGroup = log.openGroup.bind(log);
  let sent = 0;
  log.openGroup = (...all) => {
    const member = openGroup(...all);
    const commit = member.commit.bind(member);
    member.commit = async (commits) => {
      sent++;
      await sleep(stage.time, commitMs);
      const results = [...(await commit(commits.filter(({ partition }) => !missing.includes(partition))))];
      return commits.map(({ partition }) =>
        missing.includes(partition) ? new LogError("missing", "no such partition") : results.shift(),
      );
    };
    return member;
  };
  hand.server = stage.startServer();
  await stage.pass(5000, () => sent > 0);
  if (acks.length > 0) expect((await hand.call("ack", { leaseIds: ids(acks) })).failures).toEqual([]);
  const fromMs = stage.time.nowMs;
  await stage.through(hand.server.stop(0));
  log.openGroup = openGroup;
  return stage.time.nowMs - fromMs;
}

// A stop has 16 s for its commits, so two of 6 s fit.
test.each([4000, 6000])("a stop during the first commit keeps live leases (commits take %i ms)", async (commitMs) => {
  const hand = await ByHand.start(16 * MIB, [queue()]);
  produce(hand, 10);
  expect(await hand.receive("jobs")).toHaveLength(10);
  await stopDuringFirstCommit(hand, commitMs);
  hand.server = hand.stage.startServer();
  await hand.stage.pass(10_000);
  expect(await hand.receive("jobs"), hand.stage.warnings.join("; ")).toHaveLength(0);
});

test("a stop does not wait to learn the limit from a deleted topic", async () => {
  const hand = await ByHand.start(16 * MIB, [queue()]);
  expect(await stopDuringFirstCommit(hand, 20, [0])).toBeLessThan(3000);
});

test("a stop commits the acks of other partitions when the first is called missing", async () => {
  const hand = await ByHand.start(16 * MIB, [{ ...queue(), partitions: 4 }]);
  for (const partition of range(4)) hand.stage.kafka.produce("jobs", partition, jobs(10));
  await stopDuringFirstCommit(hand, 100, [0], await hand.receive("jobs"));
  hand.server = hand.stage.startServer();
  await hand.stage.pass(HOUR_MS);
  expect((await hand.receive("jobs")).map(({ partition }) => partition)).toEqual(range(10).map(() => 0));
});
