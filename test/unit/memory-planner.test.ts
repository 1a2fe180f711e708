import { expect, test } from "vitest";
import { type Account, type Drop, MemoryPlanner, type Question } from "../../src/core/memory/planner.js";
import { Usage } from "../../src/core/memory/usage.js";
import { message } from "../support/core-bench.js";

function join(planner: MemoryPlanner, payloadBytes = 0): Account {
  const account = { usage: new Usage() };
  planner.open(account);
  if (payloadBytes > 0) account.usage.hold(message({ bytes: payloadBytes }));
  return account;
}

/** The drops that a question leads to if none of them frees anything, and then its answer. */
function steps(planner: MemoryPlanner, question: Question, nowMs = 0) {
  for (const made: Drop[] = []; ; ) {
    const step = planner.decide(question, made, nowMs);
    if (step.kind !== "drop") return { drops: made.map(({ account, depth }) => [account, depth]), answer: step.kind };
    made.push(step);
  }
}

const start = (account: Account, bytes: number, urgency: Question["urgency"]) =>
  ({ account, bytes, urgency, kind: "start" }) as const;

test("a new queue may read though earlier ones, with larger shares then, filled the budget with bookkeeping", () => {
  const planner = new MemoryPlanner(120_000);
  for (const _ of [1, 2]) {
    const earlier = join(planner);
    while (planner.mayOpenMore(earlier, 120_000, 1)) earlier.usage.keep(100);
  }
  const latest = join(planner);
  expect(planner.mayOpenMore(latest, 0, 1)).toBe(true);
  expect(steps(planner, start(latest, 100_000, "needed"))).toEqual({ drops: [], answer: "go" });
});

test("what a checkpoint brought does not keep itself from being read, and one partition does not crowd out another", () => {
  const planner = new MemoryPlanner(80_000);
  const account = join(planner);
  account.usage.keep(55_000);
  expect([planner.mayOpenMore(account, 55_000, 2), planner.mayOpenMore(account, 0, 2)]).toEqual([false, true]);
  account.usage.inherit(50_000);
  expect(planner.mayOpenMore(account, 55_000, 2)).toBe(true);
});

test("a read ahead takes only idle payloads, and a needed one ready ones too, the largest user's first", () => {
  const planner = new MemoryPlanner(100_000);
  const [small, large, asker] = [join(planner, 20_000), join(planner, 70_000), join(planner)];
  const idle = [large, small].map((account) => [account, "idle"]);
  expect(steps(planner, start(asker, 5000, "ahead"))).toEqual({ drops: idle, answer: "wait" });
  const { drops } = steps(planner, start(asker, 5000, "needed"));
  expect(drops.map(([account, depth]) => [account === large, depth])).toEqual([
    [true, "idle"],
    [false, "idle"],
    [true, "all"],
    [false, "all"],
  ]);
});

test("what a queue needed stays for half a second, and the queue that waits for room is the next to get it", () => {
  const planner = new MemoryPlanner(100_000);
  const [first, second, third] = [join(planner), join(planner), join(planner)];
  planner.decide({ account: first, kind: "keep", bytes: 90_000, urgency: "needed" }, [], 0);
  const payload = message({ bytes: 90_000 });
  first.usage.hold(payload);
  const depths = (nowMs: number) =>
    steps(planner, start(second, 90_000, "needed"), nowMs).drops.map(([, depth]) => depth);
  expect([depths(499), depths(500)]).toEqual([["idle"], ["idle", "all"]]);

  first.usage.drop(payload);
  const answers = [third, second].map((account) => steps(planner, start(account, 90_000, "needed"), 510).answer);
  expect(answers).toEqual(["wait", "go"]);
});

test("room that is reserved for a read is not given again, until the reservation runs out", () => {
  const planner = new MemoryPlanner(100_000);
  const [slow, other] = [join(planner), join(planner)];
  planner.reserve(slow, 80_000, 0);
  const answers = [499, 500].map((nowMs) => steps(planner, start(other, 20_000, "ahead"), nowMs).answer);
  expect(answers).toEqual(["wait", "go"]);
});

test("a small result that is needed is kept beside another queue's batch that has passed the budget", () => {
  const planner = new MemoryPlanner(100_000);
  const [large, small] = [join(planner, 50_000), join(planner)];
  planner.decide({ account: large, kind: "keep", bytes: 60_000, urgency: "needed" }, [], 0);
  large.usage.hold(message({ bytes: 60_000 }));
  const keep = (bytes: number) => steps(planner, { account: small, kind: "keep", bytes, urgency: "needed" }, 10).answer;
  expect([keep(55_000), keep(2000)]).toEqual(["wait", "go"]);
});
