import { expect, test } from "vitest";
import { Usage } from "../../src/core/memory/usage.js";
import { Budget } from "../../src/queue/reading/budget.js";

function join(budget: Budget) {
  const account = { usage: new Usage(), readyBytes: () => 0, shed() {}, wake() {} };
  budget.open(account);
  return account;
}

test("a new queue may read though earlier ones, with larger shares then, filled the budget with bookkeeping", () => {
  const budget = new Budget(1200);
  for (const _ of [1, 2]) {
    const earlier = join(budget);
    while (budget.allowsMoreEntries(earlier)) earlier.usage.fixedBytes++;
  }
  const latest = join(budget);
  expect([budget.usedBytes, budget.makeRoom(latest, 0)]).toEqual([1125, true]);
  latest.usage.payloadBytes = 200;
  expect(budget.makeRoom(latest, 0)).toBe(false);
});
