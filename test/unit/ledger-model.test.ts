import fc from "fast-check";
import { expect, test } from "vitest";
import { decodeCheckpoint, encodeCheckpoint } from "../../src/core/checkpoint/checkpoint.js";
import { Bench } from "../support/core-bench.js";

const LEASE_MS = 100;
const index = fc.nat(1000);
const step = fc.oneof(
  fc.record({
    do: fc.constant("arrive"),
    gap: fc.constantFrom(0, 0, 0, 2, 5000),
    key: fc.constantFrom("a", "b", "c", null),
  }),
  fc.record({ do: fc.constantFrom("ack", "release", "extend"), index }),
  fc.record({ do: fc.constant("retry"), index, delayMs: fc.nat(150) }),
  fc.record({ do: fc.constant("wait"), ms: fc.nat(120) }),
);

interface Plain {
  offset: number;
  key: string | null;
  done?: boolean;
  attempts: number;
  leaseId?: string;
  leasedUntil: number;
  nacked?: boolean;
  readyAt: number;
}

test.each(["none", "key", "partition"] as const)(
  "with ordering %s, the core does what a plain list of messages does",
  (ordering) => {
    const property = fc.property(
      fc.array(step, { maxLength: 120, size: "max" }),
      fc.integer({ min: 1, max: 5 }),
      (steps, maxMessages) => {
        const bench = new Bench({ ordering, maxAttempts: 1000 });
        const stream = bench.connect({ maxMessages, leaseMs: LEASE_MS });
        const all: Plain[] = [];
        const given: { id: string; message: Plain }[] = [];
        const isLeased = (message: Plain) => !message.done && message.leasedUntil > bench.nowMs;
        const blocks = (a: Plain, b: Plain) =>
          ordering === "partition" || (ordering === "key" && a.key !== null && a.key === b.key);
        const isReady = (message: Plain) =>
          !message.done &&
          !isLeased(message) &&
          message.readyAt <= bench.nowMs &&
          !all.some((other) => !other.done && other.offset < message.offset && blocks(other, message));

        for (const action of steps) {
          if (action.do === "arrive") {
            const offset = bench.ledger.intake.position + action.gap;
            bench.arrive([{ offset, key: action.key }]);
            all.push({ offset, key: action.key, attempts: 0, leasedUntil: 0, readyAt: 0 });
          } else if (action.do === "wait") bench.wait(action.ms);
          else if (given.length > 0) {
            const { id, message } = given[given.length - 1 - (action.index % Math.min(8, given.length))];
            const stale = !message.done && message.leaseId !== id;
            const live = !stale && isLeased(message);
            if (action.do === "ack") {
              expect(bench.ack(id)).toBe(stale ? "leased-again" : undefined);
              message.done ||= !stale;
            } else if (action.do === "extend") {
              expect(bench.extend(id, LEASE_MS)).toBe(
                live ? undefined : message.done ? "finished" : stale ? "leased-again" : "expired",
              );
              if (live) message.leasedUntil = bench.nowMs + LEASE_MS;
            } else {
              const delayMs = action.do === "retry" ? action.delayMs : 0;
              const refusal = bench.nack(
                id,
                action.do === "retry" ? { action: "retry", error: "", delayMs } : { action: "release" },
              );
              expect(refusal).toBe(
                stale ? "leased-again" : live || message.done || message.nacked ? undefined : "expired",
              );
              if (live)
                Object.assign(message, {
                  leasedUntil: 0,
                  nacked: true,
                  readyAt: bench.nowMs + delayMs,
                  attempts: message.attempts - Number(action.do === "release"),
                });
            }
          }

          stream.extended();
          for (const lease of bench.leases(stream)) {
            const message = all.find(({ offset }) => offset === lease.message.offset) as Plain;
            expect(isReady(message)).toBe(true);
            expect(given.map(({ id }) => id)).not.toContain(lease.id);
            Object.assign(message, { leaseId: lease.id, leasedUntil: bench.nowMs + LEASE_MS, nacked: false });
            expect(lease.attempt).toBe(++message.attempts);
            given.push({ id: lease.id, message });
          }
          const leased = all.filter(isLeased).length;
          expect(leased).toBeLessThanOrEqual(maxMessages);
          if (all.some(isReady)) expect(leased).toBe(maxMessages);

          const open = all.filter(({ done }) => !done);
          expect(bench.ledger.progress.floor).toBe(open[0]?.offset ?? bench.ledger.intake.position);
          expect(bench.ledger.progress.backlog(bench.ledger.intake.position)).toBe(open.length);
        }

        const stored = decodeCheckpoint(encodeCheckpoint(bench.ledger.snapshot(bench.moment, false), 4096).text);
        const { finished } = new Bench({}, stored).ledger.progress;
        expect(all.map(({ offset }) => finished.has(offset))).toEqual(all.map(({ done }) => done === true));
        for (const hold of bench.ledgers.close(bench.ledger)) hold.end("lost", bench.nowMs);
        expect([
          bench.usage.bookkeepingBytes,
          bench.usage.payloadBytes,
          stream.credit.heldCount,
          stream.credit.heldBytes,
        ]).toEqual([0, 0, 0, 0]);
      },
    );
    fc.assert(property, { seed: 3, numRuns: 300 });
  },
);
