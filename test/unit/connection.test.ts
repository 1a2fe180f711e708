import { createHook } from "node:async_hooks";
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { Channel } from "../../src/kafka/channel.js";
import { apiVersions } from "../../src/kafka/kafkajs/calls.js";
import { ResponseReader } from "../../src/kafka/kafkajs/response-reader.js";
import { until } from "../support/until.js";

// Each test fails without one of the workarounds in src/kafka/kafkajs. They need a peer that
// misbehaves on cue, so this one knows only ApiVersions. test/faults does the same to real Kafka.

async function channelTo(answer: (socket: Socket, whole: Buffer, connection: number) => void) {
  const sockets: Socket[] = [];
  const server = createServer((socket) => {
    const connection = sockets.push(socket);
    socket.on("error", () => {});
    socket.on("data", (request) => {
      const whole = Buffer.from("00000014 00000000 0000 00000001 001200000002 00000000".replaceAll(" ", ""), "hex");
      request.copy(whole, 4, 8, 12);
      answer(socket, whole, connection);
    });
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  const channel = new Channel(
    { host: "127.0.0.1", port: (server.address() as AddressInfo).port },
    { clientId: "test", requestTimeoutMs: 60_000 },
    { throttled() {}, closed() {} },
  );
  onTestFinished(() => {
    channel.close();
    server.close();
  });
  return { sockets, ask: (timeoutMs?: number) => channel.send(apiVersions(undefined), timeoutMs) };
}

test("half an answer before a reset does not wedge the next connection", async () => {
  const { ask } = await channelTo((socket, whole, connection) =>
    connection === 1 ? socket.end(whole.subarray(0, 10)) : socket.write(whole),
  );
  await expect(ask()).rejects.toThrow("it closed the connection");
  expect(await ask()).toMatchObject({ errorCode: 0 });
});

test("a timeout closes the socket", async () => {
  const { ask, sockets } = await channelTo(() => {});
  await expect(ask(500)).rejects.toThrow("no answer in 0.5 s");
  await until(() => sockets[0].destroyed);
});

test.each(["\xff\xff\xff\xff\0", "\0\0\0\0", "HTTP/1.1 400"])(
  "the answer %j, which is not Kafka's protocol, fails the call",
  async (answer) => {
    const { ask } = await channelTo((socket) => socket.write(answer, "latin1"));
    await expect(ask()).rejects.toThrow("not Kafka's protocol");
  },
);

test("an idle connection sets no timers", async () => {
  const { ask } = await channelTo((socket, whole) => socket.write(whole));
  let timers = 0;
  const hook = createHook({
    init(_, type) {
      if (type === "Timeout" && new Error().stack?.includes("requestQueue")) timers++;
    },
  }).enable();
  await ask();
  hook.disable();
  expect(timers).toBe(0);
});

test("responses come out whole, however their bytes arrive", () => {
  const length = fc.oneof(fc.integer({ min: 4, max: 9 }), fc.integer({ min: 60_000, max: 200_000 }));
  const steps = fc.array(fc.constantFrom(1, 3, 5000, 65_536, 1e6), { minLength: 1 });
  const property = fc.property(fc.array(length, { maxLength: 4 }), steps, (lengths, counts) => {
    const sent = lengths.map((bytes, index) => Buffer.alloc(bytes, `${index} abcdefghi`));
    const stream = Buffer.concat(
      sent.flatMap((one) => [Buffer.from(one.length.toString(16).padStart(8, "0"), "hex"), one]),
    );
    const received: Buffer[] = [];
    const { buffer, callback } = new ResponseReader(
      () => true,
      (one) => received.push(one),
    ).onread;
    for (let at = 0, step = 0; at < stream.length; step++) {
      const into = (buffer as () => Buffer)();
      const count = stream.copy(into, 0, at, Math.min(stream.length, at + (counts[step] ?? 70_000)));
      at += count;
      callback(count, into);
    }
    expect(received.map(String)).toEqual(sent.map(String));
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});
