import { once } from "node:events";
import { inspect } from "node:util";
import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { z } from "zod";
import { reasonOf } from "../../src/worker/reason.js";
import { testBatchHandler, testHandler } from "../../src/worker/testing.js";
import { codeBlock } from "../support/readme.js";

async function jobOf(message, options = {}) {
  let seen: unknown;
  await testHandler(
    (job) => {
      seen = job;
    },
    message,
    options,
  );
  return seen;
}

test("a handler is tested with no server, and gets the worker's own verdicts", async () => {
  const error = new Error("boom", { cause: new Error("why") });
  const message = { value: { n: 1 } };
  expect(await testHandler(() => {}, message)).toEqual({ verb: "ack" });
  expect(await testHandler(() => Promise.reject(error), message)).toEqual({
    verb: "retry",
    reason: "boom: why",
    error,
  });
  expect(await testHandler(({ retry }) => retry({ delayMs: 5, reason: "r" }), message)).toEqual({
    verb: "retry",
    reason: "r",
    delayMs: 5,
  });
  expect(await testHandler(({ release }) => release(), message)).toEqual({ verb: "release" });
  const handler = vi.fn();
  expect(await testHandler(handler, message, { decode: z.object({ n: z.string() }) })).toMatchObject({
    verb: "reject",
    reason: expect.stringContaining("does not fit the schema: n"),
  });
  expect(handler).not.toHaveBeenCalled();
});

test("a test can run out of time, or lose its lease", async () => {
  const heed = ({ signal }) => (signal.aborted ? undefined : once(signal, "abort"));
  expect(await testHandler(heed, { value: "" }, { timeoutMs: 10 })).toMatchObject({
    verb: "retry",
    reason: "the handler took longer than 10 ms",
  });
  expect(await testHandler(heed, { value: "" }, { signal: AbortSignal.timeout(10) })).toEqual({ verb: "release" });
  expect(await testHandler(heed, { value: "" }, { signal: AbortSignal.abort() })).toEqual({ verb: "release" });
});

test("a batch is tried in halves there too", async () => {
  const handler = (jobs) => {
    if (jobs.some(({ value }) => value === 2)) throw new Error("two");
  };
  const messages = [0, 1, 2, "{", 4].map((value) => ({ value }));
  expect(await testBatchHandler(handler, messages, { decode: "json" })).toEqual([
    { verb: "ack" },
    { verb: "ack" },
    { verb: "retry", reason: "two", error: new Error("two") },
    { verb: "reject", reason: "the value is not JSON", error: expect.any(Error) },
    { verb: "ack" },
  ]);
  expect(await testBatchHandler(handler, [])).toEqual([]);
});

test("both work under fake timers", async () => {
  vi.useFakeTimers({ toFake: ["setTimeout", "setImmediate", "setInterval", "queueMicrotask", "performance"] });
  const outcomes = Promise.all([
    testHandler(async () => {}, { value: "" }),
    testBatchHandler(() => {}, [{ value: "" }]),
  ]);
  expect(await outcomes.finally(() => vi.useRealTimers())).toEqual([{ verb: "ack" }, [{ verb: "ack" }]]);
});

test("the manual's example passes", async () => {
  const text = codeBlock("sublet-broker/testing", "docs/workers.md").replace(/^import .*/gm, "");
  const run = new Function("testHandler", "expect", `return (async () => { ${text} })()`);
  await run(testHandler, expect);
  expect.assertions(1);
});

test("JSON.stringify and console.log show the message, and nothing of the worker's", async () => {
  const message = {
    key: "k",
    headers: { h: Buffer.from([255]), n: null },
    offset: 2n ** 60n,
    timestampMs: 5,
    attempt: 2,
  };
  const job = await jobOf({ ...message, value: { a: { b: { c: 1 } } } }, { decode: "json" });
  expect(JSON.parse(JSON.stringify(job))).toEqual({
    ...{ topic: "test", partition: 0, offset: "1152921504606846976", attempt: 2, timestampMs: 5, key: "k" },
    headers: [
      { key: "h", value: { base64: "/w==" } },
      { key: "n", value: null },
    ],
    value: { a: { b: { c: 1 } } },
  });
  expect(inspect(await jobOf({ value: "text", key: null, timestampMs: 5 }), { breakLength: Infinity })).toBe(
    "Job { topic: 'test', partition: 0, offset: 0n, attempt: 1, timestampMs: 5, key: null, headers: [], value: 'text' }",
  );
  expect(inspect(job)).toContain("value: { a: { b: { c: 1 } } }");
  expect(Object.keys(job as object)).toEqual(["value"]);
  expect(JSON.stringify(await jobOf({ value: 7 }, { decode: z.number().transform(BigInt) }))).toContain('"value":"7"');
});

test("an abort listener that fails is a warning, and one that was removed is not called", async () => {
  const warn = vi.spyOn(process, "emitWarning").mockImplementation(() => {});
  const removed = vi.fn();
  const handler = ({ signal }) => {
    signal.addEventListener("abort", () => JSON.parse("{"));
    signal.addEventListener("abort", { handleEvent: () => Promise.reject(new Error("later")) });
    signal.onabort = () => {
      throw new Error("by the attribute");
    };
    signal.addEventListener("abort", removed);
    signal.removeEventListener("abort", removed);
    return once(signal, "abort");
  };
  await testHandler(handler, { value: "" }, { timeoutMs: 5 });
  await testBatchHandler((_, batch) => handler(batch), [{ value: "" }], { timeoutMs: 5 });
  const warnings = warn.mock.calls.map(([text]) => text);
  warn.mockRestore();
  expect(warnings.filter((text) => String(text).startsWith('a listener for "abort" failed'))).toHaveLength(6);
  expect(removed).not.toHaveBeenCalled();
});

test("any value at all gives a reason of 1 to 1,024 characters", () => {
  const anything = fc.anything({
    withBigInt: true,
    withNullPrototype: true,
    withMap: true,
    withTypedArray: true,
    withBoxedValues: true,
  });
  const wrapped = fc.record({ message: anything, cause: anything, errors: anything, name: anything, code: anything });
  const thrown = fc.oneof(
    anything,
    wrapped,
    wrapped.map((fields) => Object.assign(new Error(), fields)),
  );
  const check = (value: unknown) => void expect(reasonOf(value)).toMatch(/^.{1,1024}$/s);
  fc.assert(fc.property(thrown, check), { seed: 1, numRuns: 500 });
});

test("a cause that its error repeats is given once, and only the first few of many", () => {
  expect(reasonOf(new Error("cannot save: disk full", { cause: new Error("disk full") }))).toBe(
    "cannot save: disk full",
  );
  expect(reasonOf(new AggregateError([..."1234567"], "all failed"))).toBe("all failed: 1; 2; 3; 4; 5; and 2 more");
});
