import { expect, test } from "vitest";
import { PermitKeeper } from "../../src/cluster/permit-keeper.js";

const policy = { rateLimit: 0, maxInFlight: 4, maxLeaseMs: 60_000 };
const members = ["keeper", "other"].map((replicaId, partition) => ({
  replicaId,
  partitions: [{ topic: "t", partition }],
}));

/** A keeper, with an owner that has all four places and has been told its share. */
function start() {
  const keeper = new PermitKeeper({
    settings: { policy },
    identity: { replicaId: "keeper" },
    clock: { nowMs: () => 0 },
  });
  const told = [];
  const report = (holding: number, maxInFlight: number) =>
    keeper.reported(
      "other",
      { generation: 1, stable: true, holding, wanted: 0, received: 0, share: { rateLimit: 0, maxInFlight } },
      ({ share }) => told.push(share.maxInFlight),
    );
  const lend = (holding: number, wanted: number, nowMs = 0) =>
    keeper.lend({ holding, wanted, stable: true }, { members, generation: 1 }, nowMs).count;
  report(4, 0);
  lend(0, 0);
  return { keeper, told, report, lend };
}

test("the keeper holds back a share that it has lowered, unless the owner has heard of that", () => {
  const places = [2, 0].map((heard) => {
    const { keeper, told, report, lend } = start();
    report(0, 2);
    expect([lend(0, 4), told]).toEqual([4, [2, 0]]);
    report(0, heard);
    keeper.linkClosed("other", 0);
    return lend(0, 4);
  });
  expect(places).toEqual([2, 4]);
});

test("after maxLease, an owner that is cut off counts for its share alone", () => {
  const { keeper, lend } = start();
  keeper.linkClosed("other", 0);
  expect([lend(0, 4, 59_000), lend(0, 4, 60_000), keeper.lostOwners]).toEqual([0, 2, ["other"]]);
});
