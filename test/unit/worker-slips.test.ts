import { afterEach, beforeEach, expect, test, vi } from "vitest";
import * as library from "../../src/worker/index.js";
import { testHandler } from "../../src/worker/testing.js";
import { freePort } from "../support/ports.js";
import { TcpProxy } from "../support/tcp-proxy.js";
import { until } from "../support/until.js";

/** As plain JavaScript sees them. */
const { work, workBatch, createPublisher, connect } = library as unknown as Record<string, CallableFunction>;
const nothing = () => {};
let warnings: string[];
let nowhere: TcpProxy;
let server: string;

beforeEach(async () => {
  warnings = [];
  vi.spyOn(process, "emitWarning").mockImplementation((text) => void warnings.push(String(text)));
  nowhere = await new TcpProxy(await freePort()).start();
  nowhere.refuse();
  server = `127.0.0.1:${nowhere.port}`;
  vi.stubEnv("SUBLET_SERVER", server);
});
afterEach(() => {
  nowhere.stop();
  vi.restoreAllMocks();
  vi.unstubAllEnvs();
});

const start = (options: object, make = work) => make({ queue: "q", ...options }, nothing).on("disconnected", nothing);

test.each([
  [{ url: "x", concurency: 1 }, ['"url" is not an option, and is ignored. Did you mean "server"?', '"concurrency"?']],
  [{ timeout: 5, LEASE_MS: 5 }, ['"timeoutMs"?', '"leaseMs"?']],
  [{ batchSize: 5 }, ['"batchSize" is not an option, and is ignored. The options are queue, concurrency']],
  [{ httpVersion: 1.1 }, ['httpVersion is a number other than "2" or "1.1"']],
  [{ tls: { caFile: "ca.pem", cert: "cert.pem", servername: "s" } }, ['Did you mean "ca"', "tls.cert is not PEM text"]],
  [{ tls: true }, ["tls is a boolean, and is ignored"]],
  [{ waitForCommit: "false" }, ["counts as true"]],
  [{ other: undefined, workerId: 7, httpVersion: "2", token: "", tls: undefined }, []],
])("work(%o) warns of %o", async (options, words) => {
  await start(options).stop();
  expect(warnings).toEqual(words.map((each) => expect.stringContaining(each)));
});

test("so do the batch worker, the publisher, the clients, a retry and a listener", async () => {
  await start({ batchsize: 5 }, workBatch).on("faild", nothing).on("completed", nothing).on("error", nothing).stop();
  createPublisher({ address: server });
  createPublisher({ server, queue: "q", concurrency: 5 });
  connect({ tokn: "t" });
  await testHandler((job) => job.retry({ delay: 5 }), { value: "" });
  await testHandler((job) => job.retry(5000), { value: "" });
  expect(warnings).toEqual(
    ['"batchSize"?', '"failed"?', "The events are", '"server"?', '"token"?', '"delayMs"?', "Write job.retry({"].map(
      (each) => expect.stringContaining(each),
    ),
  );
});

test.each([
  [() => work("orders", nothing), 'the options are a string, not an object. Write work({ queue: "orders" }, handler)'],
  [() => work(nothing, { queue: "q" }), "the options are a function"],
  [() => work({ topic: "q" }, nothing), 'queue is required, and "topic" is not an option'],
  [() => work({ queue: "q" }), "the handler must be a function, not undefined"],
  [() => work({ queue: "q" }, async function* () {}), "must not be a generator"],
  [() => start({ queue: ["a", "b"] }), "queue is an array, not a name"],
  [() => start({ server: 7468 }), "server is a number"],
  [() => start({ token: Buffer.from("t") }), "token is a Buffer"],
  [() => start({ decode: null }), "decode must be"],
  [() => start({ decode: JSON.parse }), "decode must be"],
  [() => start({ concurrency: "4" }), "concurrency must be a whole number from 1 to 50000, not a string"],
  [() => createPublisher(server), "the options are a string"],
  [() => createPublisher({ silenceMs: 1 }), "silenceMs must be a whole number from 5000"],
])("%s is refused", (slip, words) => {
  expect(slip).toThrow(words);
});

test("publish names a key that is a number", async () => {
  const refusal = createPublisher().publish("t", { key: 7, value: "v" });
  await expect(refusal).rejects.toThrow(
    new TypeError("message.key is a number, not a string, a Uint8Array or null. Write String(data)"),
  );
});

test("a listener that fails is a warning, and keeps no other from its turn", async () => {
  let heard = 0;
  const worker = start({})
    .on("disconnected", () => JSON.parse("{"))
    .on("disconnected", () => Promise.reject(new Error("later")))
    .on("disconnected", () => heard++)
    .on("stopped", () => JSON.parse("{"));
  await until(() => heard >= 2);
  await worker.stop();
  expect(new Set(warnings.map((text) => text.split(":")[0]))).toEqual(
    new Set(['a listener for "disconnected" failed', 'a listener for "stopped" failed']),
  );
});

test("a token that can never be sent is fatal, and a function that fails or hangs is asked again", async () => {
  await expect(start({ token: "é" }).done).rejects.toThrow("the token must be printable ASCII");
  const answers = [() => "", () => undefined, () => JSON.parse("{"), () => new Promise(nothing)];
  let asked = 0;
  const worker = start({ silenceMs: 5000, token: () => (answers[asked++] ?? (() => "t"))() });
  await until(() => asked > answers.length);
  expect(worker.status().state).toBe("running");
  await worker.stop();
});
