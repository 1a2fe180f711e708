import { afterEach, expect, test, vi } from "vitest";
import { MemoryPlanner } from "../../src/core/memory/planner.js";
import { Changes } from "../../src/core/partition/changes.js";
import { KeyLine } from "../../src/core/partition/key-line.js";
import { Ledger } from "../../src/core/partition/ledger.js";
import { Timetable } from "../../src/core/partition/schedule/timetable.js";
import { Credit } from "../../src/core/scheduling/credit.js";
import { PermitPool } from "../../src/core/scheduling/permit-pool.js";
import { Scheduler } from "../../src/core/scheduling/scheduler.js";
import { Copier } from "../../src/queue/retention/copier.js";
import { Copies } from "../../src/queue/retention/copies.js";
import { Records } from "../../src/queue/spilling/records.js";
import { StateSweeper } from "../../src/server/state-sweeper.js";
import { planOf, runSeed } from "../simulation/world.js";

// The judge is only worth something if it can fail. Each test breaks the real code in one way.

const { snapshot } = Ledger.prototype;
const { planRemoval } = Records.prototype;

function alterCheckpoints(alter) {
  vi.spyOn(Ledger.prototype, "snapshot").mockImplementation(function (this: Ledger, ...args) {
    const checkpoint = snapshot.apply(this, args);
    return { ...checkpoint, ...alter(checkpoint) };
  });
}

afterEach(() => void vi.restoreAllMocks());

test.each([
  {
    fault: "a commit one too high",
    plant: () =>
      alterCheckpoints(({ edges: [floor, ...rest] }) => ({
        edges: [rest[0] > floor + 1 ? floor + 1 : floor, ...rest],
      })),
    broken: /^P1: the commit \d+.* passed/,
  },
  {
    fault: "a forgotten range of finishes",
    plant: () => alterCheckpoints(({ edges }) => ({ edges: edges.length > 1 ? edges.slice(0, -2) : edges })),
    broken: /^P2: .* came back/,
  },
  {
    fault: "a forgotten reject",
    plant: () => alterCheckpoints(() => ({ deadLetters: [] })),
    broken: /^reject: /,
  },
  {
    fault: "state records that miss later changes",
    plant: () => vi.spyOn(Changes.prototype, "add").mockReturnValue(),
    broken: /^(P2|retry delay|attempts): /,
    needs: ["scatter"],
  },
  {
    fault: "tombstones that come before the commit",
    plant: () =>
      vi.spyOn(Records.prototype, "planRemoval").mockImplementation(function (this: Records) {
        planRemoval.call(this)();
        return () => {};
      }),
    broken: /^state: .* removed/,
    needs: ["scatter"],
  },
  {
    fault: "a sweeper that never runs",
    plant: () => vi.spyOn(StateSweeper.prototype, "run").mockResolvedValue(),
    broken: /^state: .* stays/,
    needs: ["scatter", "crashAtWrite"],
  },
  {
    fault: "a schedule that is forgotten once a message has been read",
    plant: () => vi.spyOn(Timetable.prototype, "timeOf").mockReturnValue(0),
    broken: /^early: /,
    needs: ["scheduled"],
  },
  {
    fault: "a copier that never runs",
    plant: () => vi.spyOn(Copier.prototype, "run").mockResolvedValue(),
    broken: /^retention: /,
    needs: ["expiry", "delays"],
  },
  {
    fault: "copies that are never served",
    plant: () => vi.spyOn(Copies.prototype, "next").mockReturnValue(Infinity),
    broken: /^P1: /,
    needs: ["expiry", "scheduled", "crash"],
  },
  {
    fault: "a key that is always free",
    plant: () => vi.spyOn(KeyLine.prototype, "isFreeFor").mockReturnValue(true),
    broken: /^P3: .* went out before/,
  },
  {
    fault: "credit that counts no bytes",
    plant: () => vi.spyOn(Credit.prototype, "fits").mockReturnValue(true),
    broken: /^P4: .* bytes/,
  },
  {
    fault: "credit that prefetches under a rate limit",
    plant: () => vi.spyOn(Credit.prototype, "followRate").mockReturnValue(),
    broken: /^prefetch: /,
    needs: ["rateLimit"],
  },
  {
    fault: "credit that takes any suspect",
    plant: () => vi.spyOn(Credit.prototype, "accepts").mockReturnValue(true),
    broken: /^last attempt: /,
  },
  {
    fault: "credit that takes no last attempt",
    plant: () => vi.spyOn(Credit.prototype, "accepts").mockImplementation((risk) => risk !== "last-attempt"),
    broken: /^progress: /,
  },
  {
    fault: "a planner that allows every read",
    plant: () => vi.spyOn(MemoryPlanner.prototype, "decide").mockReturnValue({ kind: "go" }),
    broken: /^memory: /,
  },
  {
    fault: "a keeper that forgets a replica whose link has closed",
    plant: () => vi.spyOn(PermitPool.prototype, "cutOff").mockImplementation(PermitPool.prototype.forget),
    broken: /^maxInFlight: /,
    needs: ["maxInFlight", "blackHole"],
  },
  {
    fault: "an Explain that always blames the workers",
    plant: () => vi.spyOn(Scheduler.prototype, "holdUp").mockReturnValue({ kind: "workers-full" }),
    broken: /^Explain: WORKERS_FULL/,
  },
])("the judge finds $fault", async ({ plant, broken, needs = [] }) => {
  plant();
  let found: string | undefined;
  for (let seed = 0; found === undefined && seed < 12_000; seed++) {
    if (!needs.every((feature) => planOf(seed).features.has(feature))) continue;
    found = (await runSeed(seed)).find((violation) => broken.test(violation));
    // A spy keeps the arguments of every call.
    vi.clearAllMocks();
  }
  expect(found).toMatch(broken);
});
