import { once } from "node:events";
import { type ClientHttp2Session, connect, constants } from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { create, toBinary } from "@bufbuild/protobuf";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import { SignJWT } from "jose";
import { pino } from "pino";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { DispatchService } from "../../gen/sublet/v1/dispatch_pb.js";
import { resolveTexts } from "../../src/config/queue-texts.js";
import { configSchema } from "../../src/config/schema.js";
import { systemClock } from "../../src/log/clock.js";
import { LogError } from "../../src/log/log-error.js";
import { MemoryLog } from "../../src/memory/memory-log.js";
import { createHandlers } from "../../src/rpc/handler.js";
import { Listener } from "../../src/rpc/listener.js";
import { Replica } from "../../src/server/replica.js";
import { connect as connectClient } from "../../src/worker/index.js";
import { range, until } from "../support/until.js";

// One server with two ports. On the first the quick path sees each stream, and on the second all go to Connect.

const secret = (name: string) => name.padEnd(40, "-");
const MOST_CALLS = 4;
const config = configSchema.parse({
  kafka: { brokers: ["127.0.0.1:1"] },
  limits: { streams: `${MOST_CALLS}`, bodyTimeout: "1s" },
  queues: { jobs: { topics: ["jobs"], lease: "1h" } },
  auth: {
    tokens: ["work:jobs", "work:other", "view:*", "publish:*"].map((grant) => ({
      name: grant,
      secret: secret(grant),
      grants: [grant],
    })),
    jwt: { secret: secret("jwt"), issuer: "us", audience: "sublet" },
  },
});
const log = new MemoryLog();
const logger = pino({ level: "silent" });
const identity = { replicaId: "r", address: "127.0.0.1:1", weight: 1 };
const replica = new Replica(
  config,
  { log, logger, identity, clock: systemClock, random: Math.random },
  () => expect.unreachable(),
  (name, texts, base) => resolveTexts("sublet", name, texts, base),
);
const listeners = range(2).map(() => new Listener(config.limits, undefined));
const sessions: ClientHttp2Session[] = [];
let client: ReturnType<typeof connectClient>;
let passedOn = 0;

beforeAll(async () => {
  await log.createTopic({ name: "jobs", settings: {} });
  const drafts = range(500).map(() => ({ key: null, value: null, headers: [], timestampMs: 1 }));
  await log.append("jobs", drafts, { atomic: false, compression: "none" });
  const { request, stream } = createHandlers(replica, config);
  listeners[0].handlers = {
    request,
    stream: (each, headers, pass) => stream(each, headers, (read) => ++passedOn && pass(read)),
  };
  listeners[1].handlers = { request, stream: (_each, _headers, pass) => pass() };
  const ports = await Promise.all(listeners.map((listener) => listener.listen({ host: "127.0.0.1", port: 0 })));
  sessions.push(...ports.map((port) => connect(`http://127.0.0.1:${port}`)));
  client = connectClient({ server: `127.0.0.1:${ports[1]}`, token: secret("work:jobs") });
  replica.start();
});

afterAll(async () => {
  client.close();
  for (const session of sessions) session.destroy();
  await Promise.all([replica.stop(1000), ...listeners.map((listener) => listener.close(100))]);
});

const lease = async () => (await until(() => client.dispatch.receive({ queue: "jobs", maxMessages: 1 }))).leases[0].id;
const frame = (method: string, request: object) => {
  const { input } = DispatchService.method[method.toLowerCase()];
  return Buffer.from(encodeEnvelope(0, toBinary(input, create(input, request))));
};
const bearer = (token: string) => ({ authorization: `Bearer ${token}` });
const jwt = async (claims: object, key = secret("jwt")) => {
  const all = { iss: "us", aud: "sublet", exp: Date.now() / 1000 + 3600, scope: "work:jobs", ...claims };
  return bearer(await new SignJWT(all).setProtectedHeader({ alg: "HS256" }).sign(Buffer.from(key)));
};

function open(session: ClientHttp2Session, method: string, headers: object = {}, endStream = false) {
  const usual = {
    ":method": "POST",
    ":path": `/sublet.v1.DispatchService/${method}`,
    "content-type": "application/grpc",
  };
  const all = Object.entries({ ...usual, ...bearer(secret("work:jobs")), ...headers }).filter(
    ([, value]) => value !== undefined,
  );
  const stream = session.request(Object.fromEntries(all), { endStream }).on("error", () => undefined);
  const answer = { headers: {}, body: "", trailers: {}, reset: 0 };
  const plain = ({ date, ...rest }) => Object.fromEntries(Object.entries({ ...rest, hasDate: date !== undefined }));
  stream.on("response", (given) => Object.assign(answer, { headers: plain(given) }));
  stream.on("data", (chunk) => Object.assign(answer, { body: answer.body + chunk.toString("latin1") }));
  stream.on("trailers", (given) => Object.assign(answer, { trailers: plain(given) }));
  return {
    stream,
    answer: new Promise((resolve) => stream.on("close", () => resolve({ ...answer, reset: stream.rstCode }))),
  };
}

interface Case {
  /** Whether the quick path answers it, unless the machine is so slow that its body is late. */
  isQuick?: boolean;
  /** The gRPC status, or else the HTTP one, or "none". */
  status: number | string;
  headers?: object | (() => Promise<object>);
  request?: object;
  methods?: string[];
  /** Sends the body, given the sound one. */
  send?: (stream, body: Buffer) => unknown;
}

const flagged = (body: Buffer, flags: number) => Buffer.concat([Buffer.of(flags), body.subarray(1)]);
const sending = (status: number, change: (body: Buffer) => Uint8Array): Case => ({
  status,
  send: (stream, body) => stream.end(change(body)),
});
const cancelling = (code: number, bytes: number): Case => ({
  status: "none",
  send: (stream, body) =>
    stream.write(body.subarray(0, bytes), () => stream.destroy(code === 0 ? undefined : new Error("gone"))),
});
const quick = (status: number, more: Partial<Case> = {}): Case => ({ isQuick: true, status, ...more });

const CASES: Record<string, Case> = {
  "a sound call": quick(0),
  "with +proto and an identity encoding": quick(0, {
    headers: { "content-type": "application/grpc+proto", "grpc-encoding": "identity" },
  }),
  "from a client that accepts gzip": quick(0, { headers: { "grpc-accept-encoding": "identity, deflate, gzip" } }),
  "from one that accepts other encodings": quick(0, { headers: { "grpc-accept-encoding": "gzipx,br" } }),
  "an id that fails": quick(0, { request: { leaseIds: ["no", "né"] } }),
  "waiting for the commit": quick(0, { methods: ["Ack"], request: { waitForCommit: true } }),
  "no ids": quick(3, { request: { leaseIds: [] } }),
  "an action that does not exist": quick(3, { methods: ["Nack"], request: { action: 9 } }),
  "a delay over the limit": quick(3, { methods: ["Nack"], request: { delay: { seconds: 10n ** 9n } } }),
  "a lease under the limit": quick(3, { methods: ["Extend"], request: { leaseDuration: { nanos: 1 } } }),
  "a grant on another queue": quick(0, { headers: bearer(secret("work:other")) }),
  "no work grant": quick(7, { headers: bearer(secret("view:*")) }),
  "a signed token": quick(0, { headers: () => jwt({}) }),
  "a signed token with no grant": quick(7, { headers: () => jwt({ scope: "" }) }),
  "an expired token": { status: 16, headers: () => jwt({ exp: 1 }) },
  "a token for another audience": { status: 16, headers: () => jwt({ aud: "them" }) },
  "a token that another key signed": { status: 16, headers: () => jwt({}, secret("other")) },
  "an unknown token": { status: 16, headers: bearer("guess") },
  "a token over the limit": { status: 16, headers: bearer("x".repeat(9000)) },
  "no token": { status: 16, headers: { authorization: undefined } },
  "another scheme": { status: 16, headers: { authorization: `Basic ${secret("work:jobs")}` } },
  "another site's page": { status: 403, headers: { origin: "http://elsewhere.example" } },
  "a malformed authority": { status: 400, headers: { ":authority": "a:b:c" } },
  "a query": { status: 0, methods: ["Ack"], headers: { ":path": "/sublet.v1.DispatchService/Ack?x" } },
  PUT: { status: 405, headers: { ":method": "PUT" } },
  "an unknown content type": { status: 415, headers: { "content-type": "application/grpc+thrift" } },
  "an expectation": { status: 417, headers: { expect: "much" } },
  "a deadline": quick(0, { headers: { "grpc-timeout": "10S" } }),
  "a deadline of years": quick(0, { headers: { "grpc-timeout": "99999999H" } }),
  "a deadline that has passed": quick(0, { headers: { "grpc-timeout": "0n" } }),
  "a deadline that passes before the commit": quick(0, {
    methods: ["Ack"],
    headers: { "grpc-timeout": "1u" },
    request: { waitForCommit: true },
  }),
  "a malformed deadline": { status: 3, headers: { "grpc-timeout": "soon" } },
  "an unknown encoding": { status: 12, headers: { "grpc-encoding": "br" } },
  "a gzipped message": {
    ...sending(0, (body) => encodeEnvelope(1, gzipSync(body.subarray(5)))),
    headers: { "grpc-encoding": "gzip" },
  },
  "a message marked as compressed, with no encoding": sending(13, (body) => flagged(body, 1)),
  "unknown flags": sending(0, (body) => flagged(body, 0x80)),
  "an empty body": sending(12, () => Buffer.alloc(0)),
  "half a head": sending(3, (body) => body.subarray(0, 3)),
  "half a message": sending(3, (body) => body.subarray(0, -4)),
  "a byte too many": sending(3, (body) => Buffer.concat([body, Buffer.of(0)])),
  "two messages": sending(12, (body) => Buffer.concat([body, body])),
  "no protobuf": sending(13, () => encodeEnvelope(0, Buffer.of(0x0a, 0x7f, 1))),
  "a length over the limit": sending(8, (body) => Buffer.concat([Buffer.of(0, 0x7f, 0, 0, 0), body])),
  "a body over the limit": {
    methods: ["Ack"],
    status: 8,
    send: (stream) =>
      stream
        .on("trailers", () => setImmediate(() => stream.destroy()))
        .end(encodeEnvelope(0, Buffer.alloc(9 * 2 ** 20))),
  },
  "ids over the limit": { status: 3, request: { leaseIds: range(100_001).map(() => "") } },
  "a large call": { status: 0, request: { leaseIds: range(300).map(() => "x".repeat(400)) } },
  "a body in two parts": {
    status: 0,
    send: (stream, body) => stream.write(body.subarray(0, 7), () => stream.end(body.subarray(7))),
  },
  "a slow body": {
    status: 0,
    send: (stream, body) =>
      stream.write(body.subarray(0, 7), () => sleep(100).then(() => stream.end(body.subarray(7)))),
  },
  "a body that never ends": {
    status: 4,
    send: (stream, body) => stream.on("trailers", () => stream.end()).write(body),
  },
  "cancelled within the body": cancelling(constants.NGHTTP2_INTERNAL_ERROR, 7),
  "cancelled before the body's end": cancelling(constants.NGHTTP2_INTERNAL_ERROR, Infinity),
};

/** What is answered, and what has then become of the lease. */
async function outcomeOf(
  session: ClientHttp2Session,
  method: string,
  { headers, request, send = (stream, body) => stream.end(body) }: Case,
) {
  const id = await lease();
  const delay = method === "Nack" ? { delay: { seconds: 3600n } } : {};
  const { stream, answer } = open(session, method, typeof headers === "function" ? await headers() : headers);
  send(stream, frame(method, { leaseIds: [id], ...delay, ...request }));
  const answered = await answer;
  await new Promise((resolve) => session.ping(resolve));
  const { failures } = await client.dispatch.extend({ leaseIds: [id] });
  // Ids differ in their digits, and so may their lengths.
  const body = answered.body.includes(id) ? answered.body.split(id)[1] : answered.body;
  return { ...answered, body, after: failures[0]?.message ?? "live" };
}

test.each(Object.entries(CASES))("both ways answer alike: %s", async (_, given) => {
  for (const method of given.methods ?? ["Ack", "Nack", "Extend"]) {
    const expected = await outcomeOf(sessions[1], method, given);
    expect(`${expected.trailers["grpc-status"] ?? expected.headers[":status"] ?? "none"}`).toBe(`${given.status}`);
    let wasQuick = false;
    for (let tries = 0; tries === 0 || (given.isQuick && !wasQuick && tries < 5); tries++) {
      const before = passedOn;
      expect(await outcomeOf(sessions[0], method, given)).toEqual(expected);
      wasQuick = passedOn === before;
    }
    if (given.isQuick) expect(wasQuick).toBe(true);
  }
});

test.each([
  [
    0,
    "publish:*",
    { topic: "out", messages: [{ key: Buffer.of(1), headers: [{ key: "h" }] }, { delay: { seconds: 5n } }] },
  ],
  [7, "work:jobs", { topic: "out", messages: [{}] }],
  [7, "publish:*", { topic: "_sublet.control", messages: [{}] }],
  [5, "publish:*", { topic: "absent", messages: [{}] }],
  [3, "publish:*", { topic: "out", messages: [] }],
  [3, "publish:*", { topic: "out", messages: [{ partition: 9 }] }],
])("both ways answer a Publish alike, with status %i", async (status, grant, request) => {
  const outcomes = [];
  for (const session of sessions) {
    await log.createTopic({ name: "out", settings: {} });
    const { stream, answer } = open(session, "Publish", bearer(secret(grant)));
    stream.end(frame("Publish", request));
    outcomes.push({ ...(await answer), written: log.partition({ topic: "out", partition: 0 }).marks.endOffset });
    log.deleteTopic("out");
  }
  expect(outcomes[0]).toEqual(outcomes[1]);
  expect(outcomes[0]).toMatchObject({ trailers: { "grpc-status": `${status}` }, written: status === 0 ? 2 : 0 });
});

test("both ways answer alike an error whose text was cut within a character", async () => {
  const append = vi.spyOn(log, "append").mockRejectedValue(new LogError("refused", "no \ud83d"));
  for (const session of sessions) {
    const { stream, answer } = open(session, "Publish", bearer(secret("publish:*")));
    stream.end(frame("Publish", { topic: "out", messages: [{}] }));
    expect((await answer).trailers).toMatchObject({ "grpc-status": "9", "grpc-message": "no%20%EF%BF%BD" });
  }
  append.mockRestore();
});

test("both ways answer alike a call with no body at all", async () => {
  const [quickly, usually] = await Promise.all(sessions.map((session) => open(session, "Ack", {}, true).answer));
  expect(quickly).toEqual(usually);
});

test("both ways count towards one limit on calls, which none of the calls above still takes up", async () => {
  const body = frame("Ack", { leaseIds: ["no"] });
  const call = (session: ClientHttp2Session) => {
    const { stream, answer } = open(session, "Ack");
    stream.end(body);
    return answer;
  };
  const waiting = range(MOST_CALLS).map((index) => open(sessions[index % 2], "Ack"));
  await Promise.all(sessions.map((session) => new Promise((resolve) => session.ping(() => session.ping(resolve)))));
  const [quickly, usually] = await Promise.all(sessions.map(call));
  expect(quickly).toEqual(usually);
  expect(usually.trailers["grpc-status"]).toBe("8");
  for (const { stream } of waiting) stream.end(body);
  await Promise.all(waiting.map(({ stream }) => stream.closed || once(stream, "close")));
  for (const { answer } of waiting) expect((await answer).trailers["grpc-status"]).toBe("0");
});
