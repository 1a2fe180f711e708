import { once } from "node:events";
import { connect } from "node:http2";
import { buffer } from "node:stream/consumers";
import { create, fromBinary } from "@bufbuild/protobuf";
import { Code } from "@connectrpc/connect";
import { createAsyncIterable } from "@connectrpc/connect/protocol";
import {
  compressionGzip,
  createConnectTransport,
  createGrpcTransport,
  createGrpcWebTransport,
} from "@connectrpc/connect-node";
import { expect, onTestFinished, test } from "vitest";
import { SettleRequestSchema, SettleResponseSchema } from "../../gen/sublet/v1/dispatch_pb.js";
import { encodeFrame, FRAME_HEAD_BYTES, FrameReader } from "../../src/wire/frames.js";
import { gate, startWorker } from "../support/library.js";
import { ids, numberOf, Puller, text } from "../support/puller.js";
import { clientsOf } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { TcpProxy } from "../support/tcp-proxy.js";
import { range, sorted, until } from "../support/until.js";

// Binary Pull and Settle streams have their own way through the server and the library.

const SETTLE = { ":method": "POST", ":path": "/sublet.v1.DispatchService/Settle", "content-type": "application/grpc" };

test("responses that wait for a slow reader are not overwritten by later ones, in any protocol", async () => {
  const [count, bytes] = [6000, 10_000];
  const queue = await kafka.topicWith(count, { partitions: 2, bytes });
  const server = await serve(queue, { lease: "10m" });
  const baseUrl = server.url;
  const reading = gate();
  const slow = [
    createGrpcTransport({ baseUrl }),
    createGrpcWebTransport({ baseUrl, httpVersion: "1.1" }),
    createConnectTransport({ baseUrl, httpVersion: "1.1" }),
    createConnectTransport({ baseUrl, httpVersion: "2" }),
  ].map(
    (transport) => new Puller(clientsOf(transport), { queue, maxMessages: 1000, limit: 1000n }, () => reading.opened),
  );
  await Promise.all(slow.map((puller) => puller.got(1)));
  const quick = await new Puller(server, { queue, maxMessages: 2000, maxBytes: 2n ** 25n, limit: 2000n }).got(2000);
  reading.open();
  expect(await Promise.all(slow.map(({ ended }) => ended))).toEqual(slow.map(() => undefined));

  const all = [quick, ...slow.map(({ leases }) => leases)].flat();
  expect(sorted(all.map(numberOf))).toEqual(range(count));
  const expected = ({ offset, partition }) => String(Number(offset) * 2 + partition).padEnd(bytes, ".");
  expect(all.filter((lease) => text(lease.value) !== expected(lease))).toHaveLength(0);
});

test("a reader that dies while a response waits for it is let go, on HTTP/1.1 and HTTP/2", async () => {
  const queue = await kafka.topicWith(3000, { bytes: 10_000 });
  const server = await serve(queue, { lease: "10m" });
  const request = { queue, maxMessages: 3000, maxBytes: 2n ** 26n, releaseOnDisconnect: true };
  const leased = async () => (await server.lag(queue)).partitions[0].leased;
  for (const httpVersion of ["1.1", "2"] as const) {
    const proxy = await new TcpProxy(Number(server.address.split(":")[1])).start();
    onTestFinished(() => proxy.stop());
    const transport = createConnectTransport({ baseUrl: `http://127.0.0.1:${proxy.port}`, httpVersion });
    await new Puller(clientsOf(transport), request, () => gate().opened).got(1);
    await until(async () => (await leased()) > 0);
    proxy.heal();
    await until(async () => (await leased()) === 0 && (await server.admin.listQueues({})).queues[0].workers === 0);
  }
});

test("Settle works in binary, in JSON and compressed", async () => {
  const queue = await kafka.topicWith(12);
  const server = await serve(queue);
  const baseUrl = server.url;
  const leaseIds = ids(await new Puller(server, { queue, maxMessages: 12 }).got(12));
  for (const transport of [
    createGrpcTransport({ baseUrl }),
    createGrpcTransport({ baseUrl, sendCompression: compressionGzip, compressMinBytes: 1 }),
    createConnectTransport({ baseUrl, httpVersion: "2" }),
    createConnectTransport({ baseUrl, httpVersion: "2", useBinaryFormat: false }),
  ]) {
    const requests = leaseIds.splice(0, 3).map((id, index) => ({
      requestId: BigInt(index),
      settlement: { case: "ack" as const, value: { leaseIds: [id, index ? "é" : "x"], waitForCommit: true } },
    }));
    const answers: string[] = [];
    for await (const { requestId, failures } of clientsOf(transport).dispatch.settle(createAsyncIterable(requests)))
      answers.push(`${requestId} ${failures.map(({ leaseId }) => leaseId)}`);
    expect(answers.sort()).toEqual(["0 x", "1 é", "2 é"]);
  }
  expect(await kafka.committed(queue)).toEqual([12]);
});

test("Settle answers out of order, so a wait for a commit holds up nothing", async () => {
  const queue = await kafka.topicWith(2);
  const server = await serve(queue);
  const [first, second] = ids(await new Puller(server, { queue }).got(2));
  const frames = [
    create(SettleRequestSchema, {
      requestId: 1n,
      settlement: { case: "ack", value: { leaseIds: [first], waitForCommit: true } },
    }),
    create(SettleRequestSchema, {
      requestId: 2n,
      settlement: { case: "extend", value: { leaseIds: [second, "junk"] } },
    }),
  ].map((request) => encodeFrame(SettleRequestSchema, request));
  const session = connect(server.url);
  onTestFinished(() => session.destroy());
  // In one write, or the commit could be done before the second request has been sent.
  const body = await buffer(session.request(SETTLE).end(Buffer.concat(frames)));
  const answers = new FrameReader(body.length)
    .read(body)
    .map((frame) => fromBinary(SettleResponseSchema, frame.subarray(FRAME_HEAD_BYTES)));
  expect(answers.map(({ requestId, failures }) => [requestId, failures.length])).toEqual([
    [2n, 1],
    [1n, 0],
  ]);
});

test("a Settle stream that is malformed ends with the cause", async () => {
  const server = await serve(await kafka.createTopic());
  const session = connect(server.url);
  onTestFinished(() => session.destroy());
  for (const [hex, code, why, headers] of [
    ["00ffffffff", Code.ResourceExhausted, "over the limit of 8388608"],
    ["000000000912", Code.InvalidArgument, "ended inside a message"],
    ["0100000000", Code.Internal, "marked as compressed"],
    ["0000000002120a", Code.Internal, "parse binary"],
    ["", Code.InvalidArgument, "timeout", { "grpc-timeout": "soon" }],
  ] as const) {
    const call = session.request({ ...SETTLE, ...headers });
    const [trailers] = await once(call.end(Buffer.from(hex, "hex")).resume(), "trailers");
    expect([Number(trailers["grpc-status"]), decodeURIComponent(trailers["grpc-message"])]).toEqual([
      code,
      expect.stringContaining(why),
    ]);
  }
});

test("a worker whose Settle stream is slow to give its first answer still comes to use it", async () => {
  const queue = await kafka.createTopic();
  const server = await serve(queue);
  const worker = startWorker({ server: server.url, queue }, () => {});
  // The fault itself: the server stalls for two seconds, just after its greeting.
  await once(
    worker.prependOnceListener("connected", () => server.child.kill("SIGSTOP")),
    "connected",
  );
  const resumeAtMs = performance.now() + 2000;
  await until(() => performance.now() > resumeAtMs);
  expect(worker.status().settling).toBe("unary");
  server.child.kill("SIGCONT");
  await until(() => worker.status().settling === "stream", 30_000);
});
