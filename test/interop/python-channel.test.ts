import { once } from "node:events";
import { createServer, type ServerHttp2Session } from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { freePort } from "../support/ports.js";
import { python, run } from "../support/toolchains.js";

// Sixteen of the library's channels, each quick to connect again.
const PULLS = `
import random, sys, time, grpc, sublet
from concurrent.futures import ThreadPoolExecutor
from sublet.v1.dispatch_pb2 import PullRequest
plain = grpc.insecure_channel
grpc.insecure_channel = lambda target, options: plain(target, list((dict(options) | {"grpc.max_reconnect_backoff_ms": 100}).items()))

def pull(seed):
    publisher = sublet.Publisher(server=sys.argv[1])
    connection, pauses, ended = sublet.connect(server=sys.argv[1]), random.Random(seed), 0
    for _ in range(600):
        try:
            next(connection.dispatch.Pull(PullRequest(queue="q"))) if sys.argv[2] == "Pull" else publisher.publish("t", "v")
        except (grpc.RpcError, sublet.CallError):
            ended += 1
        time.sleep(pauses.random() * 0.02)
    return ended

print(sum(ThreadPoolExecutor(16).map(pull, range(16))))`;

/** Answers UNAVAILABLE for a moment, as a stopping server does, and then is gone for a moment. */
async function comeAndGo(port: number) {
  const sessions: ServerHttp2Session[] = [];
  const server = createServer((request, response) => {
    request.resume();
    response.writeHead(200, { "content-type": "application/grpc" }).addTrailers({ "grpc-status": "14" });
    response.end();
  }).on("session", (session) => sessions.push(session));
  await once(server.listen(port, "127.0.0.1"), "listening");
  await sleep(250);
  server.close();
  for (const session of sessions) session.close();
  await sleep(140);
  for (const session of sessions) session.destroy();
}

test.each(["Pull", "publish"])(
  "on the Python library's channels every %s ends, however often the server goes away",
  {
    timeout: 900_000,
  },
  async (call) => {
    const [command, port] = await Promise.all([python(), freePort()]);
    const options = { timeout: 80_000 };
    let pulling = true;
    const outcome = run(command, ["-c", PULLS, `127.0.0.1:${port}`, call], options)
      .then(
        ({ stdout }) => stdout,
        ({ killed, stderr }) => (killed ? "a call never ended" : stderr),
      )
      .finally(() => {
        pulling = false;
      });
    while (pulling) await comeAndGo(port);
    expect(await outcome).toBe(`${16 * 600}\n`);
  },
);
