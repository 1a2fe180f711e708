import { afterEach, expect, test, vi } from "vitest";
import { Ledger } from "../../src/core/partition/ledger.js";
import { firstFailure } from "../simulation/world.js";

// The checker is only worth something if it can fail. Each test breaks the real code in one way.

const planted = vi.hoisted(() => ({ alter: (edges: number[]) => edges }));

vi.mock("../../src/core/partition/snapshot.js", async (original) => {
  const real = await original<typeof import("../../src/core/partition/snapshot.js")>();
  const snapshot: typeof real.snapshot = (...args) => {
    const checkpoint = real.snapshot(...args);
    return { ...checkpoint, edges: planted.alter([...checkpoint.edges]) };
  };
  return { ...real, snapshot };
});

afterEach(() => {
  planted.alter = (edges) => edges;
  vi.restoreAllMocks();
});

const firstViolation = async () => (await firstFailure(0, 100))?.violations[0];

test("a commit one too high breaks P1", async () => {
  planted.alter = ([floor, ...rest]) => (rest[0] > floor + 1 ? [floor + 1, ...rest] : [floor, ...rest]);
  expect(await firstViolation()).toMatch(/^P1: the commit \d+ passed/);
});

test("a forgotten checkpoint range breaks P2", async () => {
  planted.alter = (edges) => (edges.length > 1 ? edges.slice(0, -2) : edges);
  expect(await firstViolation()).toMatch(/^P2: .* came back/);
});

test("a key released at a failure breaks P3", async () => {
  const { remember } = Ledger.prototype;
  vi.spyOn(Ledger.prototype, "remember").mockImplementation(function (this: Ledger, entry, error) {
    remember.call(this, entry, error);
    const next = entry.line && this.keys.advance(entry.line);
    entry.line = undefined;
    const successor = next === undefined ? undefined : this.entries.get(next);
    if (successor !== undefined) this.offer(successor);
  });
  expect(await firstViolation()).toMatch(/^P3: .* went out before/);
});
