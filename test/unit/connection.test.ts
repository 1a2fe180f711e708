import { createHook } from "node:async_hooks";
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { Channel } from "../../src/kafka/channel.js";
import { apiVersions } from "../../src/kafka/kafkajs/calls.js";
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
    () => {},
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

test("an answer that is not Kafka's protocol fails the call, not the process", async () => {
  const { ask } = await channelTo((socket) => socket.write(Buffer.from("ffffffff00", "hex")));
  await expect(ask()).rejects.toThrow("not Kafka's protocol");
});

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
