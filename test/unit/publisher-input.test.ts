import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { afterAll, beforeAll, beforeEach, expect, test, vi } from "vitest";
import { createPublisher, DispatchService, type PublishRequest } from "../../src/worker/index.js";

const requests: PublishRequest[] = [];
const server = createServer(
  connectNodeAdapter({
    routes: (router) =>
      router.rpc(DispatchService.method.publish, (request) => {
        requests.push(request);
        return { results: request.messages.map(() => ({})) };
      }),
  }),
);
/** As plain JavaScript sees it. */
let publish: (...args: unknown[]) => Promise<unknown>;

beforeAll(async () => {
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address() as AddressInfo;
  publish = createPublisher({ server: `127.0.0.1:${port}`, httpVersion: "1.1" }).publish as typeof publish;
});
beforeEach(() => void requests.splice(0));
afterAll(() => void server.close().closeAllConnections());

async function refusal(...args: unknown[]) {
  const error = await publish(...args).catch((thrown: unknown) => thrown);
  expect(error).toBeInstanceOf(TypeError);
  expect(requests).toEqual([]);
  return (error as TypeError).message;
}

async function sent(message: unknown) {
  await publish("t", message);
  const [{ key, value, headers, partition, timestampMs }] = requests[0].messages;
  const text = (bytes: Uint8Array | undefined) => (bytes === undefined ? null : Buffer.from(bytes).toString("latin1"));
  const pairs = headers.map((header) => [header.key, text(header.value)]);
  return { key: text(key), value: text(value), headers: pairs, partition, timestampMs };
}

test.each<[string, unknown]>([
  ["a payload", { order: 1 }],
  ["a payload that has a key", { key: "k", order: 1 }],
  ["text", "hello"],
  ["a number", 7],
  ["null", null],
  ["undefined", undefined],
  ["a Buffer", Buffer.from("hello")],
  ["an ArrayBuffer", new ArrayBuffer(2)],
  ["a Date", new Date(0)],
  ["a Map", new Map([["value", "v"]])],
  ["a Set of messages", new Set([{ value: "v" }])],
  ["a promise", Promise.resolve({ value: "v" })],
  ["an empty object", {}],
  ["only a partition", { partition: 0, key: null, headers: {} }],
  ["an undefined value", { key: "k", value: undefined }],
  ["a misspelt value", { key: "k", vaule: "v" }],
])("%s in place of a message is refused with the right form, alone or in a list", async (_, message) => {
  expect(await refusal("t", message)).toMatch(/^message\b.*\{ value: JSON\.stringify\(data\) \}.*value: null/);
  expect(await refusal("t", [{ value: "fine" }, message])).toMatch(/^messages\[1\]/);
});

test("a list in the list, or a hole in it, is refused", async () => {
  expect(await refusal("t", [[{ value: "v" }]])).toContain("messages[0] is an array");
  expect(await refusal("t", Object.assign([{ value: "v" }], { 2: { value: "v" } }))).toContain("messages[1] is undef");
});

test.each<[unknown, string]>([
  [{ order: 1 }, "JSON.stringify"],
  [["a"], "JSON.stringify"],
  [[1, 2], "JSON.stringify"],
  [7, "String("],
  [false, "String("],
  [new Date(0), "toISOString"],
  [new ArrayBuffer(2), "new Uint8Array(buffer)"],
  [new Uint16Array(2), "byteOffset"],
  [new DataView(new ArrayBuffer(2)), "byteOffset"],
  [Promise.resolve("v"), "await"],
])("%o is not a value, a key or a header's value", async (bytes, advice) => {
  expect(await refusal("t", { value: bytes })).toMatch(/^message\.value is /);
  expect(await refusal("t", { value: "v", key: bytes })).toMatch(/^message\.key is /);
  expect(await refusal("t", { value: "v", headers: { h: bytes } })).toContain(advice);
});

test.each<[object, string]>([
  ...[["ab", "cd"], "a=b", 7, [["a"]], [["a", "b", "c"]], [[1, "b"]], new Array(1), new Set(["a"]), new Date(0)].map(
    (headers): [object, string] => [{ headers }, '{ name: "value" }'],
  ),
  ...[Number.NaN, 1.5, -1, Infinity, "", "one", true, []].flatMap((number): [object, string][] => [
    [{ partition: number }, "message.partition must be a whole number"],
    [{ timestampMs: number }, "message.timestampMs must be a whole number"],
  ]),
  [{ partition: 2 ** 31 }, "from 0 to 2147483647"],
  [{ timestampMs: new Date(Number.NaN) }, "message.timestampMs must be"],
])("a message with %o is refused", async (fields, complaint) => {
  expect(await refusal("t", { value: "v", ...fields })).toContain(complaint);
});

test.each([undefined, "", 7, ["t"], { topic: "t", messages: [] }])("%o is not a topic", async (topic) => {
  expect(await refusal(topic, { value: "v" })).toMatch(/^topic .*publish\("orders", /);
});

test.each([true, "atomic", [], { atomic: "false" }])("%o is refused as options", async (options) => {
  expect(await refusal("t", { value: "v" }, options)).toMatch(/^options.*\{ atomic: true \}/);
});

async function warningsOf(...args: unknown[]) {
  const warn = vi.spyOn(process, "emitWarning").mockReturnValue();
  for (const _ of [1, 2]) await publish(...args);
  const texts = warn.mock.calls.map(([text]) => text);
  warn.mockRestore();
  expect(requests).toHaveLength(2);
  return texts;
}

test.each<[object, string]>([
  [{ Key: "k" }, 'did you mean "key"'],
  [{ kye: "k" }, 'did you mean "key"'],
  [{ header: { a: "b" } }, 'did you mean "headers"'],
  [{ partiton: 1 }, 'did you mean "partition"'],
  [{ timestamp: 1 }, 'did you mean "timestampMs"'],
  [{ timestamp_ms: 1 }, 'did you mean "timestampMs"'],
])("a message with %o beside its value is sent, with one warning", async (fields, advice) => {
  expect(await warningsOf("t", { value: "v", ...fields })).toEqual([expect.stringContaining(advice)]);
});

test.each([{ atomc: true }, { atomic: true, key: "k" }, { retries: 1 }])(
  "the options %o get one warning",
  async (options) => {
    expect(await warningsOf("t", { value: "v" }, options)).toEqual([expect.stringContaining("{ atomic: true }")]);
  },
);

test("a refusal quotes no payload", async () => {
  for (const message of ["private", { a: "private" }, { value: ["private"] }, { value: "v", headers: ["private"] }])
    expect(await refusal("t", message)).not.toContain("private");
});

test.each<[object, object]>([
  [
    { key: "k", value: null },
    { key: "k", value: null },
  ],
  [{ key: "k" }, { key: "k", value: null }],
  [{ headers: { a: "b" } }, { value: null, headers: [["a", "b"]] }],
  [{ value: null }, { key: null, value: null }],
  [
    { key: "", value: "" },
    { key: "", value: "" },
  ],
  [{ value: new Int8Array([0, 65, -1]).subarray(1) }, { value: "A\xff" }],
  [{ value: "v", key: undefined, partition: null, headers: null, timestampMs: null }, { partition: undefined }],
  [{ value: "v", id: 7, topic: "from", offset: 1n, keyText: "k" }, { value: "v" }],
  [{ value: "v", timestamp: "yesterday", timestampMs: 5 }, { timestampMs: 5n }],
  [Object.create({ value: "inherited" }), { value: "inherited" }],
  [{ value: "v", partition: "2" }, { partition: 2 }],
  ...[5, 5n, "5", new Date(5)].map((timestampMs): [object, object] => [
    { value: "v", timestampMs },
    { timestampMs: 5n },
  ]),
  [{ value: "v", headers: { a: undefined } }, { headers: [["a", null]] }],
  ...[[["a", "b"]], new Map([["a", "b"]]), new Headers({ a: "b" })].map((headers): [object, object] => [
    { value: "v", headers },
    { headers: [["a", "b"]] },
  ]),
])("%o is sent as it is meant", async (message, expected) => {
  expect(await sent(message)).toMatchObject(expected);
});

test("options say whether the call is atomic, and an empty list sends nothing", async () => {
  for (const options of [undefined, {}, { atomic: undefined }, { atomic: 0 }, { atomic: true }, { atomic: 1, id: 7 }])
    await publish("t", { value: "v" }, options);
  expect(await publish("t", [])).toEqual([]);
  expect(requests.map(({ atomic }) => atomic)).toEqual([false, false, false, false, true, true]);
});

test("a schedule is sent as it is meant, or refused by name", async () => {
  for (const deliverAt of ["2030-01-31T08:00:00Z", new Date(Number.NaN), {}])
    expect(await refusal("t", { value: "v", deliverAt })).toMatch(/^message\.deliverAt is .*not a Date/);
  for (const delayMs of ["10m", Number.NaN, Infinity, new Date(5)])
    expect(await refusal("t", { value: "v", delayMs })).toMatch(/^message\.delayMs is .*not a number/);
  expect(await refusal("t", { value: "v", deliverAt: 1, delayMs: 1 })).toContain("both deliverAt and delayMs");
  const fields = [{ deliverAt: new Date(2e12) }, { deliverAt: 2e12 + 0.5 }, { delayMs: 1500 }, { delayMs: -5 }];
  await publish(
    "t",
    fields.map((each) => ({ value: "v", ...each })),
  );
  expect(
    requests[0].messages.map(({ deliverAt, delay }) => [(deliverAt ?? delay)?.seconds, (deliverAt ?? delay)?.nanos]),
  ).toEqual([
    [2_000_000_000n, 0],
    [2_000_000_000n, 1e6],
    [1n, 5e8],
    [0n, 0],
  ]);
  requests.splice(0);
  expect(await warningsOf("t", { value: "v", delay: 5000 })).toEqual([
    expect.stringContaining('did you mean "delayMs"'),
  ]);
});
