import { once } from "node:events";
import { createServer, request } from "node:http";
import type { AddressInfo } from "node:net";
import { Code } from "@connectrpc/connect";
import { expect, onTestFinished, test, vi } from "vitest";
import { z } from "zod";
import { createPublisher, work } from "../../src/worker/index.js";
import { startWorker } from "../support/library.js";
import { text } from "../support/puller.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { TcpProxy } from "../support/tcp-proxy.js";
import { eventually, until } from "../support/until.js";

// What is particular to TypeScript. The rules that every library follows are in test/conformance.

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

test("with no listener, stuck handlers are a warning, and a lease that a block has cost says so", async () => {
  const queue = await kafka.topicWith(1);
  const server = await serve(queue, { maxAttempts: 1, lease: "1s" });
  const warn = vi.spyOn(process, "emitWarning").mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const worker = startWorker({ server: server.url, queue, concurrency: 1 }, () => {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2000);
    return new Promise(() => {});
  });
  await until(() => worker.status().stuck === 1);
  expect(worker.events).toMatchObject([
    { name: "lost", reason: expect.stringContaining("The event loop was blocked") },
  ]);
  expect(warn.mock.calls[0][0]).toMatch(
    /^1 of 1 handlers still run after their leases were lost, so this worker takes no/,
  );
});

test("publishes that follow a quiet spell keep their order, and do not fail on a connection that has died meanwhile", async () => {
  const queue = await kafka.createTopic();
  const proxy = await new TcpProxy(Number((await serve(queue)).address.split(":")[1])).start();
  onTestFinished(() => proxy.stop());
  const publisher = createPublisher({ server: `127.0.0.1:${proxy.port}` });
  onTestFinished(() => publisher.close());
  await publisher.publish(queue, { value: "first" });
  expect(await kafka.consume(queue)).toHaveLength(1);
  proxy.abandon();
  const now = performance.now.bind(performance);
  const clock = vi.spyOn(performance, "now").mockImplementation(() => now() + 1000);
  onTestFinished(() => clock.mockRestore());
  const results = await Promise.all(["a", "b", "c"].map((value) => publisher.publish(queue, { value })));
  expect(results.flat().map(({ offset }) => offset)).toEqual([1n, 2n, 3n]);
});
