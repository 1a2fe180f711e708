import fc from "fast-check";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { Channel } from "../../src/kafka/channel.js";
import { KafkaLog } from "../../src/kafka/kafka-log.js";
import { LogError } from "../../src/log/log-error.js";
import { type Fate, ModelBroker, type Quirks } from "../support/model-broker.js";
import { range } from "../support/until.js";

// test/faults shows the same faults on real Kafka, one at a time. Here they come in any sequence.

const PARTITIONS = 2;
/** Too large, too few replicas, two denials, three ways to forget a producer, an invalid record, a busy coordinator. */
const REFUSALS = [10, 19, 29, 53, 45, 49, 59, 87, 51];
/** An unknown fault, no such partition, not the leader, timed out, no coordinator, too few replicas after all, a disk. */
const EITHER_WAY = [-1, 3, 6, 7, 16, 20, 56];

const fate = fc.oneof(
  { weight: 8, arbitrary: fc.constant({ kind: "answered" }) },
  {
    weight: 3,
    arbitrary: fc.record({ kind: fc.constantFrom("not signed in", "request lost", "answer lost", "answer lost") }),
  },
  { weight: 1, arbitrary: fc.record({ kind: fc.constant("late"), after: fc.nat(8) }) },
  {
    weight: 2,
    arbitrary: fc.record({ kind: fc.constant("refused"), code: fc.constantFrom(...REFUSALS, ...EITHER_WAY) }),
  },
  { weight: 1, arbitrary: fc.record({ kind: fc.constant("failed after"), code: fc.constantFrom(...EITHER_WAY) }) },
) as fc.Arbitrary<Fate>;
/** Now and then the same fate lasts until a write gives up. */
const fates = fc
  .array(fc.tuple(fate, fc.constantFrom(1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 40)), { maxLength: 40, size: "max" })
  .map((runs) => runs.flatMap(([each, count]) => Array<Fate>(each.kind === "answered" ? 1 : count).fill(each)));
const calls = fc.array(
  fc.record({ partitions: fc.array(fc.nat(PARTITIONS - 1), { minLength: 1, maxLength: 3 }), waits: fc.boolean() }),
  { minLength: 2, maxLength: 8 },
);

const newLog = () =>
  new KafkaLog({
    brokers: [{ host: "model", port: 1 }],
    clientId: "",
    sessionTimeoutMs: 1,
    requestTimeoutMs: 1,
    transactionPrefix: "",
  });

beforeEach(() => {
  vi.useFakeTimers();
  vi.spyOn(Math, "random").mockReturnValue(0.5);
});
afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
});

/** Makes the calls, some at once, and gives each one's drafts and outcome once all late requests have arrived. */
async function play<T>(
  script: Fate[],
  plan: { partitions: number[]; waits: boolean }[],
  write: (log: KafkaLog, drafts) => Promise<T>,
  quirks?: Quirks,
) {
  const broker = new ModelBroker(PARTITIONS, [...script], quirks);
  const send = vi.spyOn(Channel.prototype, "sendIfSupported").mockImplementation((call) => broker.send(call));
  const log = newLog();
  const made = [];
  for (const [index, { partitions, waits }] of plan.entries()) {
    const drafts = partitions.map((partition, at) => ({
      partition,
      key: null,
      value: Buffer.from(`${index}.${at}`),
      headers: [],
      timestampMs: 0,
    }));
    made.push(
      write(log, drafts)
        .catch((error) => error)
        .then((outcome) => ({ drafts, outcome })),
    );
    if (waits) await vi.runAllTimersAsync();
  }
  await vi.runAllTimersAsync();
  const results = await Promise.all(made);
  broker.settle();
  send.mockRestore();
  const offsetsOf = (topic: string, { partition, value }) =>
    broker.committed(topic, partition).flatMap((held, offset) => (held === String(value) ? [offset] : []));
  return { results, offsetsOf };
}

test("what is reported as written is at that offset once, and what is reported as failed is absent", async () => {
  const seen = { written: 0, failed: 0, storedInDoubt: 0 };
  const property = fc.asyncProperty(fates, calls, async (script, plan) => {
    const { results, offsetsOf } = await play(script, plan, (log, drafts) =>
      log.append("a", drafts, { atomic: false, compression: "none" }),
    );
    for (const { drafts, outcome } of results) {
      drafts.forEach((draft, index) => {
        const result = outcome instanceof Error ? outcome : outcome[index].offset;
        const offsets = offsetsOf("a", draft);
        if (typeof result === "number") {
          expect(offsets).toEqual([result]);
          seen.written++;
          return;
        }
        expect(result).toBeInstanceOf(LogError);
        expect(offsets.length).toBeLessThanOrEqual(result.inDoubt ? 1 : 0);
        expect(/may or may not/.test(result.message)).toBe(result.inDoubt);
        seen[offsets.length > 0 ? "storedInDoubt" : "failed"]++;
      });
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 1500 });
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(50);
});

/** Requests are mostly answered, and otherwise turned away by a broker that is not the leader. */
const leaderFates = fc.array(
  fc.oneof(
    { weight: 2, arbitrary: fc.constant({ kind: "answered" }) },
    { weight: 1, arbitrary: fc.record({ kind: fc.constant("refused"), code: fc.constantFrom(3, 6) }) },
  ),
  { maxLength: 20, size: "max" },
) as fc.Arbitrary<Fate[]>;

test.each([false, true])(
  "a change of leader does not change which messages are refused (atomic: %s)",
  async (atomic) => {
    const sizes = fc.array(fc.constantFrom(5, 5, 60, 200), { minLength: 1, maxLength: 8 });
    const property = fc.asyncProperty(leaderFates, sizes, async (script, lengths) => {
      const broker = new ModelBroker(PARTITIONS, [...script], { maxBatchBytes: 100 });
      const calm = new ModelBroker(PARTITIONS, [], { maxBatchBytes: 100 });
      const drafts = lengths.map((length, index) => ({
        partition: 0,
        key: null,
        value: Buffer.from(`${index}`.padEnd(length)),
        headers: [],
        timestampMs: 0,
      }));
      const outcomes = [];
      for (const each of [broker, calm]) {
        vi.spyOn(Channel.prototype, "sendIfSupported").mockImplementation((call) => each.send(call));
        const write = newLog()
          .append("a", drafts, { atomic, compression: "none" })
          .then(
            (results) =>
              results.map(({ offset }) => (offset instanceof Error ? offset.message : each.committed("a", 0)[offset])),
            String,
          );
        await vi.runAllTimersAsync();
        outcomes.push([await write, each.committed("a", 0).filter(Boolean)]);
      }
      expect(outcomes[0]).toEqual(outcomes[1]);
    });
    await fc.assert(property, { seed: 1, numRuns: 300 });
  },
);

test("on a broker that does not say when it has stored a batch, what is reported as written is still there", async () => {
  let repeats = 0;
  const storedThenRefused = fc.constantFrom(10, 45).map((code) => [
    { kind: "failed after", code: 6 },
    { kind: "refused", code },
  ]);
  const scripts = fc
    .array(fc.oneof(fc.constant([{ kind: "answered" }]), storedThenRefused), { maxLength: 20, size: "max" })
    .map((runs) => runs.flat() as Fate[]);
  const property = fc.asyncProperty(scripts, calls, async (script, plan) => {
    const write = (log: KafkaLog, drafts) => log.append("a", drafts, { atomic: false, compression: "none" });
    const { results, offsetsOf } = await play(script, plan, write, { hidesOffsets: true });
    for (const { drafts, outcome } of results) {
      for (const [index, { offset }] of outcome.entries()) {
        if (typeof offset !== "number") continue;
        const offsets = offsetsOf("a", drafts[index]);
        expect(offsets).toContain(offset);
        if (offsets.length > 1) repeats++;
      }
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 1000 });
  expect(repeats).toBeGreaterThan(50);
});

test("a transaction is whole or absent, as reported, and only a commit is ever in doubt", async () => {
  const seen = { committed: 0, aborted: 0, inDoubt: 0 };
  const property = fc.asyncProperty(fates, calls, async (script, plan) => {
    const { results, offsetsOf } = await play(script, plan, (log, drafts) =>
      drafts.length === 1
        ? log.appendTogether(new Map(["a", "b"].map((topic) => [topic, drafts])), "none")
        : log.append("a", drafts, { atomic: true, compression: "none" }),
    );
    for (const { drafts, outcome } of results) {
      const offsets = (drafts.length === 1 ? ["a", "b"] : ["a"]).flatMap((topic) =>
        drafts.map((draft) => offsetsOf(topic, draft)),
      );
      const copies = [...new Set(offsets.map(({ length }) => length))];
      if (outcome instanceof Error) {
        expect(outcome).toBeInstanceOf(LogError);
        const { inDoubt } = outcome as LogError;
        expect(inDoubt ? [[0], [1]] : [[0]]).toContainEqual(copies);
        seen[inDoubt ? "inDoubt" : "aborted"]++;
      } else {
        expect(copies).toEqual([1]);
        if (outcome !== undefined) expect(offsets.flat()).toEqual(outcome.map(({ offset }) => offset));
        seen.committed++;
      }
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 1500 });
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(50);
});

const emptyDraft = (partition: number) => ({ partition, key: null, value: null, headers: [], timestampMs: 0 });

/** Gives a way to write to a broker that cannot be reached with one kind of request for a time. */
function writerDuringOutage(apiName: string, forMs: number) {
  const broker = new ModelBroker(PARTITIONS, []);
  const downUntilMs = performance.now() + forMs;
  vi.spyOn(Channel.prototype, "sendIfSupported").mockImplementation(async (call) => {
    if (call.apiName === apiName && performance.now() < downUntilMs) throw new LogError("unreachable", "down");
    return broker.send(call);
  });
  const log = newLog();
  return (partition: number) => log.append("a", [emptyDraft(partition)], { atomic: false, compression: "none" });
}

test("a write that shares a batch with an older one has its own time to outlast a fault", async () => {
  const write = writerDuringOutage("Produce", 25_000);
  const writes = [];
  for (const waitMs of [100, 18_000, 60_000]) {
    writes.push(write(0));
    await vi.advanceTimersByTimeAsync(waitMs);
  }
  expect(await Promise.all(writes)).toMatchObject([
    [{ offset: { kind: "unreachable" } }],
    [{ offset: 0 }],
    [{ offset: 1 }],
  ]);
});

test("writes that wait for the same new producer id each have their own time", async () => {
  const write = writerDuringOutage("InitProducerId", 30_000);
  const first = write(0);
  await vi.advanceTimersByTimeAsync(19_500);
  const second = write(1);
  await vi.runAllTimersAsync();
  expect([await first, await second]).toMatchObject([[{ offset: { kind: "unreachable" } }], [{ offset: 0 }]]);
});

test.each([
  { atomic: false, partitions: 200 },
  { atomic: true, partitions: 1 },
])("a lasting fault leads to few requests for a producer id (atomic: $atomic)", async ({ atomic, partitions }) => {
  const broker = new ModelBroker(partitions, []);
  let [starts, writes, draws] = [0, 0, 0];
  // With no jitter, all partitions would ask at the same moments anyway.
  vi.spyOn(Math, "random").mockImplementation(() => (draws++ * 0.618) % 1);
  vi.spyOn(Channel.prototype, "sendIfSupported").mockImplementation(async (call) => {
    await new Promise((resolve) => setTimeout(resolve, 1));
    if (call.apiName === "InitProducerId" && ++starts && !atomic) throw new LogError("unreachable", "down");
    // In turn: not the leader, and then too large.
    if (call.apiName !== "Produce") return broker.send(call);
    const answer = { errorCode: writes++ % 2 ? 10 : 6, baseOffset: -1 };
    return { partitions: new Map(range(partitions).map((partition) => [`a-${partition}`, answer])) };
  });
  const drafts = range(partitions).map(emptyDraft);
  const write = newLog()
    .append("a", drafts, { atomic, compression: "none" })
    .then(
      ([{ offset }]) => offset,
      (error) => error,
    );
  await vi.runAllTimersAsync();
  expect(await write).toBeInstanceOf(LogError);
  expect(starts).toBeLessThan(250);
});
