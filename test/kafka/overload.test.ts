import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { connect as connectHttp2 } from "node:http2";
import { connect as connectTcp } from "node:net";
import { gzipSync } from "node:zlib";
import { Code } from "@connectrpc/connect";
import { createAsyncIterable } from "@connectrpc/connect/protocol";
import { expect, test } from "vitest";
import { LeaseIdWriter } from "../../src/core/lease/lease-id.js";
import { connect } from "../../src/worker/index.js";
import { startWorker } from "../support/library.js";
import { numberOf, Puller } from "../support/puller.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { range, sorted, until } from "../support/until.js";

const MIB = 2 ** 20;
const TOKEN = "the-test-token";

test("with its heap capped, the server refuses each excess and each malformed request, and a worker beside it loses nothing", async () => {
  const [queue, quiet] = [await kafka.createTopic(), await kafka.createTopic()];
  const server = await serve(
    queue,
    {},
    {
      nodeFlags: ["--max-old-space-size=256"],
      queues: { [queue]: { topics: queue }, [quiet]: { topics: quiet } },
      auth: { tokens: [{ name: "t", secret: TOKEN, grants: ["admin:*", "publish:*"] }] },
      limits: { connections: 60, streams: 40, streamsPerConnection: 25, headersTimeout: "2s", bodyTimeout: "4s" },
    },
  );
  const seen: number[] = [];
  const worker = startWorker({ server: server.url, queue, token: TOKEN }, (job) => void seen.push(numberOf(job)));
  await until(() => worker.status().settling === "stream");
  const client = () => connect({ server: server.url, token: TOKEN });
  const { dispatch } = client();
  const exhausted = { code: Code.ResourceExhausted };

  const post = async (method: string, body: Buffer | string | undefined, headers: object = {}) => {
    const session = connectHttp2(server.url).on("error", () => {});
    const stream = session.request({
      ":method": "POST",
      ":path": `/sublet.v1.DispatchService/${method}`,
      "content-type": "application/proto",
      authorization: `Bearer ${TOKEN}`,
      ...headers,
    });
    if (body === undefined) stream.write("x");
    else stream.end(body);
    const [answer] = await once(
      stream.on("error", () => {}),
      "data",
    );
    session.destroy();
    return String(answer);
  };
  const raw = (bytes: Buffer | string) => {
    const socket = connectTcp(Number(server.address.split(":")[1]), "127.0.0.1");
    socket
      .on("error", () => {})
      .resume()
      .write(bytes);
    return { socket, closed: new Promise((resolve) => socket.on("close", resolve)) };
  };
  const json = { "content-type": "application/json" };
  const emptyMessages = Buffer.alloc(30 * MIB, Buffer.from([0x12, 0]));

  const excesses: (() => Promise<unknown>)[] = [
    async () => expect(await post("Ack", Buffer.alloc(9 * MIB))).toContain("at most 8388608 bytes"),
    async () =>
      expect(await post("Publish", gzipSync(Buffer.alloc(200 * MIB)), { "content-encoding": "gzip" })).toContain(
        "resource_exhausted",
      ),
    async () =>
      expect(await post("Publish", gzipSync(emptyMessages), { "content-encoding": "gzip" })).toContain(
        "at most 1000000 fields",
      ),
    async () =>
      expect(await post("Publish", `{"messages":[${"{},".repeat(5e6)}{}]}`, json)).toContain("at most 1000000 fields"),
    async () => expect(await post("Ack", undefined)).toContain("did not arrive within 4s"),
    // The body never ends, so only a check made before reading it can give this answer.
    async () =>
      expect(await post("Publish", undefined, { authorization: "Bearer wrong" })).toContain("unauthenticated"),
    async () => expect(await post("Ack", "{nope", json)).toContain("invalid_argument"),
    async () => expect(await post("Ack", Buffer.from([0x0a, 0xff]))).toContain("parse binary"),
    async () =>
      expect(
        await post("Pull", Buffer.from([0, 0xff, 0xff, 0xff, 0xff, 1]), {
          "content-type": "application/connect+proto",
        }),
      ).toContain("resource_exhausted"),
    () =>
      expect(dispatch.ack({ leaseIds: new Array(100_001).fill("x") })).rejects.toThrow(
        "lease_ids must have from 1 to 100000 items",
      ),
    () =>
      expect(dispatch.receive({ queue, workerId: "w".repeat(1e6) })).rejects.toThrow("worker_id must be at most 256"),
    () =>
      expect(
        client().admin.updateQueue({ queue, config: { filter: "x".repeat(5000) }, updateMask: { paths: ["filter"] } }),
      ).rejects.toThrow("at most 4096 characters"),
    async () => {
      // No one owns this partition, so each of these waits.
      const leaseIds = [new LeaseIdWriter({ queue, topic: queue, partition: 9, epoch: 1, term: 1 }).write(0, 1)];
      const answers = dispatch.settle(
        createAsyncIterable(range(1001).map(() => ({ settlement: { case: "ack", value: { leaseIds } } }))),
      );
      await expect(answers[Symbol.asyncIterator]().next()).rejects.toMatchObject(exhausted);
    },
    async () => {
      const session = connectHttp2(server.url);
      expect((await once(session, "remoteSettings"))[0].maxConcurrentStreams).toBe(25);
      session.destroy();
    },
    async () => {
      const pullers = [client(), client()].flatMap((host) => range(22).map(() => new Puller(host, { queue: quiet })));
      expect(await Promise.race(pullers.map(({ ended }) => ended))).toMatchObject(exhausted);
      for (const puller of pullers) puller.close();
      await until(() => dispatch.receive({ queue: quiet, wait: {} }));
    },
    () =>
      Promise.all(
        [
          "",
          "GET /healthz HTTP/1.1\r\nHost: x\r\nSlow: ",
          "GET / HTTP/1.1\r\nHost: a b\r\n\0\r\n\r\n",
          Buffer.concat([Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\x05\x04\0\0\0\0\x01"), randomBytes(999)]),
        ].map((bytes) => raw(bytes).closed),
      ),
    async () => {
      // These would stay open for a minute, so only the limit can close one.
      const crowd = range(70).map(() => raw("GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n"));
      await until(() => crowd.filter(({ socket }) => socket.closed && socket.bytesRead === 0).length >= 10, 30_000);
      for (const { socket } of crowd) socket.destroy();
    },
  ];
  for (const [index, excess] of excesses.entries())
    await Promise.all([excess(), kafka.fill(queue, 100, { from: index * 100 })]);

  await until(async () => (await kafka.committed(queue))[0] === excesses.length * 100);
  expect([sorted(seen), worker.events, server.isRunning]).toEqual([range(excesses.length * 100), [], true]);
});
