import { once } from "node:events";
import { createServer, request } from "node:http";
import type { AddressInfo } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { Code } from "@connectrpc/connect";
import { expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { createPublisher, work } from "../../src/worker/index.js";
import { gate, startWorker } from "../support/library.js";
import { numberOf, Puller, text } from "../support/puller.js";
import { restart } from "../support/serve.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { TcpProxy } from "../support/tcp-proxy.js";
import { eventually, range, sorted, until } from "../support/until.js";

const reasons = async (queue: string) =>
  (await kafka.consume(`${queue}.dlq`))
    .map(({ headers }) => text(headers.find(([name]) => name === "__dlq.errors.message")?.[1]))
    .sort();

test("returning acks, throwing retries, a handler can delay or reject, and a bad value is rejected", async () => {
  const queue = await kafka.createTopic();
  const server = await serve(queue, { maxAttempts: 2, backoff: { initial: "0s" } });
  const publisher = createPublisher({ server: server.url });
  const values = [
    '{"do":"return"}',
    '{"do":"throw"}',
    '{"do":"delay"}',
    '{"do":"reject"}',
    '{"do":7}',
    "{",
    Buffer.from([0xff]),
  ];
  await publisher.publish(
    queue,
    values.map((value) => ({ key: "k", value, headers: { from: "test" } })),
  );
  publisher.close();
  const seen: string[] = [];
  const worker = startWorker(
    { server: server.url, queue, decode: z.object({ do: z.string() }) },
    async ({ value, attempt, keyText, headers, retry, reject }) => {
      seen.push(`${value.do} ${attempt} ${keyText} ${headers[0].key}`);
      if (value.do === "throw") throw new Error("boom");
      if (value.do === "delay") retry({ delayMs: 3_600_000 });
      if (value.do !== "return") reject("never");
    },
  );
  await eventually(async () =>
    expect(await server.lag(queue)).toMatchObject({ totalBacklog: 1, partitions: [{ delayed: 1 }] }),
  );
  expect(seen.sort()).toEqual(
    ["delay 1", "reject 1", "return 1", "throw 1", "throw 2"].map((line) => `${line} k from`),
  );
  expect(await reasons(queue)).toEqual([
    "boom",
    "never",
    expect.stringMatching(/^the value does not fit the schema: do: /),
    "the value is not JSON",
    "the value is not UTF-8 text",
  ]);
  await eventually(() =>
    expect(worker.status()).toMatchObject({
      settling: "stream",
      held: 0,
      counts: { ack: 1, retry: 3, reject: 4, unsettled: 0 },
    }),
  );
});

test("a job ten times longer than its lease runs once", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serve(queue);
  let runs = 0;
  const worker = startWorker({ server: server.url, queue, leaseMs: 1500 }, () => sleep(15_000, runs++));
  await until(async () => (await kafka.committed(queue))[0] === 1);
  expect([runs, worker.events]).toEqual([1, []]);
});

test("stop lets running jobs settle and releases the rest, so nothing repeats and no attempt is lost", async () => {
  const queue = await kafka.topicWith(20);
  const server = await serve(queue, { lease: "10m" });
  const { open, opened } = gate();
  const started: number[] = [];
  const worker = startWorker(
    { server: server.url, queue, concurrency: 3, prefetch: 4 },
    (job) => started.push(numberOf(job)) && opened,
  );
  await until(() => worker.status().held === 7);
  const stopped = worker.stop();
  await until(() => worker.status().counts.release === 4);
  open();
  await Promise.all([stopped, worker.done]);
  const rest = await new Puller(server, { queue, maxMessages: 20 }).got(17);
  expect(sorted([...started, ...rest.map(numberOf)])).toEqual(range(20));
  expect(new Set(rest.map(({ attempt }) => attempt))).toEqual(new Set([1]));
});

test("pause takes no more until resume", async () => {
  const queue = await kafka.createTopic();
  const server = await serve(queue);
  const worker = startWorker({ server: server.url, queue }, () => {});
  await once(worker, "connected");
  await worker.pause();
  await until(async () => (await server.admin.listQueues({})).queues[0].workers === 0);
  await kafka.fill(queue, 2);
  await until(async () => (await server.lag(queue)).partitions[0].ready === 2);
  expect(worker.status()).toMatchObject({ state: "paused", connected: false });
  await worker.resume();
  await until(() => worker.status().counts.ack === 2);
});

test("a handler's signal aborts when its time is up or its lease is lost, and a return after that acks nothing", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serve(queue, { maxAttempts: 1 });
  const why: string[] = [];
  const handler = ({ signal }) => once(signal, "abort").then(() => why.push(signal.reason.message));
  const timed = startWorker({ server: server.url, queue, timeoutMs: 200 }, handler);
  await until(async () => (await kafka.committed(queue))[0] === 1);
  await timed.stop();

  const other = await kafka.topicWith(1);
  const short = await serve(other, { maxAttempts: 1, maxLease: "1s" });
  startWorker({ server: short.url, queue: other }, handler);
  await until(async () => (await kafka.committed(other))[0] === 1);
  expect(why).toEqual(["the handler took longer than 200 ms", expect.stringContaining("the lease was lost")]);
  expect([await reasons(queue), await reasons(other)]).toEqual([[why[0]], ["the lease of attempt 1 expired"]]);
});

test("across a restart it reconnects, keeps its bound, and settles the jobs that it had", async () => {
  const queue = await kafka.topicWith(10);
  const server = await serve(queue, { lease: "10m" }, { shutdownGrace: "2s" });
  const { open, opened } = gate();
  const started: number[] = [];
  const worker = startWorker(
    { server: server.url, queue, concurrency: 3 },
    (job) => started.push(numberOf(job)) && opened,
  );
  await until(() => started.length === 3);
  const next = await restart(server, "SIGTERM", { listen: server.address });
  await until(() => worker.status().connected);
  await eventually(async () => expect((await next.lag(queue)).partitions).toMatchObject([{ leased: 3, ready: 7 }]));
  expect(worker.status().held).toBe(3);
  open();
  await until(async () => (await kafka.committed(queue))[0] === 10);
  expect(sorted(started)).toEqual(range(10));
});

test("it notices a silent server, and its acks get through afterwards", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serve(queue, { lease: "10m" });
  const proxy = await new TcpProxy(Number(server.address.split(":")[1])).start();
  onTestFinished(() => proxy.stop());
  const worker = startWorker({ server: `127.0.0.1:${proxy.port}`, queue, silenceMs: 5000 }, () => {
    proxy.silent = true;
  });
  expect((await once(worker, "disconnected"))[0].error.rawMessage).toBe("the server said nothing for 5000 ms");
  proxy.heal();
  await until(async () => (await kafka.committed(queue))[0] === 1);
});

test("behind a proxy that speaks only HTTP/1.1 it falls back to unary calls", async () => {
  const queue = await kafka.topicWith(50);
  const server = await serve(queue);
  const proxy = createServer((incoming, outgoing) => {
    const { method, headers } = incoming;
    const upstream = request(server.url + incoming.url, { method, headers }, (answer) =>
      answer.pipe(outgoing.writeHead(answer.statusCode ?? 502, answer.headers)),
    );
    incoming.pipe(upstream.on("error", () => outgoing.destroy()));
  }).listen(0, "127.0.0.1");
  await once(proxy, "listening");
  onTestFinished(() => proxy.close().closeAllConnections());
  const worker = startWorker({ server: `127.0.0.1:${(proxy.address() as AddressInfo).port}`, queue }, () => {});
  await until(() => worker.status().counts.ack === 50);
  expect(worker.status().settling).toBe("unary");
});

test("it stops with a clear error on what retrying cannot cure", async () => {
  const server = await serve(await kafka.createTopic());
  await expect(work({ server: server.url, queue: "nope" }, () => {}).done).rejects.toMatchObject({
    code: Code.NotFound,
    message: expect.stringContaining('there is no queue "nope"'),
  });
  expect(() => work({ queue: "q", concurrency: 0 }, () => {})).toThrow(
    "concurrency must be a whole number from 1 to 50000",
  );
});
