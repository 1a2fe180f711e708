import { connect } from "node:net";
import { text as readAll } from "node:stream/consumers";
import { Code, createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcTransport, createGrpcWebTransport } from "@connectrpc/connect-node";
import { expect, test } from "vitest";
import { Health, HealthCheckResponse_ServingStatus } from "../../gen/grpc/health/v1/health_pb.js";
import { LeaseFailureReason } from "../../gen/sublet/v1/dispatch_pb.js";
import { ids, ms, Puller } from "../support/puller.js";
import { clientsOf } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";

test("one port serves gRPC, gRPC-Web and Connect, over HTTP/2 and HTTP/1.1", async () => {
  const queue = await kafka.topicWith(5);
  const { url: baseUrl } = await serve(queue);
  const transports = [
    createGrpcTransport({ baseUrl }),
    createGrpcWebTransport({ baseUrl, httpVersion: "1.1" }),
    createGrpcWebTransport({ baseUrl, httpVersion: "2" }),
    createConnectTransport({ baseUrl, httpVersion: "1.1", useBinaryFormat: false }),
    createConnectTransport({ baseUrl, httpVersion: "2" }),
  ];
  for (const transport of transports) {
    const host = clientsOf(transport);
    const leases = await new Puller(host, { queue, limit: 1n }).got(1);
    expect((await host.dispatch.ack({ leaseIds: ids(leases), waitForCommit: true })).failures).toEqual([]);
    expect((await createClient(Health, transport).check({})).status).toBe(HealthCheckResponse_ServingStatus.SERVING);
  }
  expect(await kafka.committed(queue)).toEqual([5]);
});

test("JSON shows zeros and refuses a misspelt field, and a far deadline does not expire", async () => {
  const queue = await kafka.createTopic();
  const server = await serve(queue);
  const post = async (method: string, body: object, headers = {}) => {
    const request = {
      method: "POST",
      headers: { "content-type": "application/json", ...headers },
      body: JSON.stringify(body),
    };
    return (await fetch(`${server.url}/sublet.v1.${method}`, request)).json();
  };
  expect(await post("AdminService/GetLag", { queue })).toMatchObject({
    totalLag: "0",
    partitions: [{ partition: 0, backlog: "0" }],
  });
  expect(await post("AdminService/GetLag", { queu: queue })).toMatchObject({
    code: "invalid_argument",
    message: expect.stringContaining("queu"),
  });
  const far = { "connect-timeout-ms": "9999999999" };
  expect(await post("DispatchService/Receive", { queue, wait: "0.1s" }, far)).toMatchObject({ leases: [] });
});

test("bad input is named, and a bad lease id fails alone", async () => {
  const queue = await kafka.topicWith(2);
  const server = await serve(queue);
  const refusal = (request: object) => new Puller(server, { queue, ...request }).ended;
  expect(await refusal({ queue: "nope" })).toMatchObject({
    code: Code.NotFound,
    rawMessage: 'there is no queue "nope"',
  });
  await expect(server.admin.getLag({ queue: "nope" })).rejects.toMatchObject({ code: Code.NotFound });
  for (const [request, rawMessage] of [
    [{ maxMessages: -1 }, "max_messages must be from 1 to 100000, not -1"],
    [{ maxMessages: 100_001 }, "max_messages must be from 1 to 100000, not 100001"],
    [{ maxBytes: 2n ** 40n }, "max_bytes must be from 1 to 1073741824, not 1099511627776"],
    [{ leaseDuration: ms(99) }, "lease_duration must be from 100ms to 12h, not 99ms"],
    [{ leaseDuration: ms(13 * 3_600_000) }, "lease_duration must be from 100ms to 12h, not 13h"],
    [{ idleTimeout: ms(-1000) }, "idle_timeout must be from 0ms to 1d, not -1000ms"],
    [{ workerId: "w".repeat(257) }, "worker_id must be at most 256 characters, not 257"],
    [{ queue: "" }, "queue is required"],
  ] as const) {
    expect(await refusal(request)).toMatchObject({ code: Code.InvalidArgument, rawMessage });
  }

  const [first, second] = await new Puller(server, { queue }).got(2);
  const garbage = ["", "garbage", first.id.slice(0, -1), first.id.replace(":0:1:", ":1:1:"), "x".repeat(10_000)];
  const { failures } = await server.dispatch.ack({ leaseIds: [...garbage, first.id], waitForCommit: true });
  expect(failures.map(({ leaseId, reason }) => [leaseId, reason])).toEqual(
    garbage.map((id) => [id.slice(0, 512), LeaseFailureReason.INVALID_ID]),
  );
  await expect(server.dispatch.nack({ leaseIds: [second.id], delay: ms(31 * 86_400_000) })).rejects.toThrow(
    "delay must be from 0ms to 30d",
  );
  expect(await kafka.committed(queue)).toEqual([1]);
});

test("a malformed or missing Host header gets a 400, and the server goes on", async () => {
  const server = await serve(await kafka.createTopic());
  const [host, port] = server.address.split(":");
  for (const head of ["HTTP/1.1\r\nHost: a b[\r\nConnection: close", "HTTP/1.0"]) {
    const socket = connect(Number(port), host);
    socket.write(`POST /sublet.v1.AdminService/ListQueues ${head}\r\n\r\n`);
    expect(await readAll(socket)).toMatch(/^HTTP\/1.1 400/);
  }
  expect((await server.readyz()).status).toBe(200);
});
