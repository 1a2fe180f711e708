import { once } from "node:events";
import { createServer, type Http2Server, type ServerHttp2Session } from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { create } from "@bufbuild/protobuf";
import { expect, onTestFinished, test } from "vitest";
import { PublishResponseSchema } from "../../gen/sublet/v1/dispatch_pb.js";
import { encodeFrame } from "../../src/wire/frames.js";
import { freePort } from "../support/ports.js";
import { python, run } from "../support/toolchains.js";
import { range, sorted } from "../support/until.js";

// Sixteen of the library's channels, each quick to connect again.
const PULLS = `
import os, random, sys, time, grpc, sublet
from concurrent.futures import ThreadPoolExecutor, wait
from sublet.v1.dispatch_pb2 import PullRequest
plain = grpc.insecure_channel
grpc.insecure_channel = lambda target, options: plain(target, list((dict(options) | {"grpc.max_reconnect_backoff_ms": 100}).items()))

began = {}
def pull(seed):
    publisher = sublet.Publisher(server=sys.argv[1])
    connection, pauses, ended = sublet.connect(server=sys.argv[1]), random.Random(seed), 0
    for _ in range(600):
        began[seed] = time.monotonic()
        try:
            next(connection.dispatch.Pull(PullRequest(queue="q"))) if sys.argv[2] == "Pull" else publisher.publish("t", "v")
        except (grpc.RpcError, sublet.CallError):
            ended += 1
        del began[seed]
        time.sleep(pauses.random() * 0.02)
    return ended

pool = ThreadPoolExecutor(16)
loops = [pool.submit(pull, seed) for seed in range(16)]
# Half of a publish's deadline.
while wait(loops, 1).not_done:
    if any(time.monotonic() - at > 45 for at in began.copy().values()):
        print("a call never ended", flush=True)
        os._exit(0)
print(sum(loop.result() for loop in loops))`;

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
    const options = { timeout: 600_000 };
    let pulling = true;
    const outcome = run(command, ["-c", PULLS, `127.0.0.1:${port}`, call], options)
      .then(
        ({ stdout }) => stdout,
        ({ message }) => message,
      )
      .finally(() => {
        pulling = false;
      });
    while (pulling) await comeAndGo(port);
    expect(await outcome).toBe(`${16 * 600}\n`);
  },
);

async function runAgainst(server: Http2Server, program: string) {
  onTestFinished(() => void server.close());
  const [command, port] = await Promise.all([python(), freePort()]);
  await once(server.listen(port, "127.0.0.1"), "listening");
  return run(command, ["-c", program, `127.0.0.1:${port}`]);
}

const PAGES = `
import sys, grpc, sublet
from sublet._errors import call_error
from sublet.v1.dispatch_pb2 import PullRequest
with sublet.connect(server=sys.argv[1]) as connection:
    for _ in range(1000):
        try: next(connection.dispatch.Pull(PullRequest(queue="q")))
        except grpc.RpcError as error: print(call_error(error))`;

test("a proxy's error page is always blamed on the proxy, also when gRPC loses its status", async () => {
  const server = createServer((request, response) => {
    request.resume();
    response.writeHead(404, { "content-type": "text/html" }).end("<h1>No</h1>");
  });
  const reasons = (await runAgainst(server, PAGES)).stdout.trim().split("\n");
  expect(reasons).toHaveLength(1000);
  expect(reasons).toContain("HTTP 404, probably from a proxy and not from Sublet");
  expect(reasons.filter((reason) => !reason.endsWith("probably from a proxy and not from Sublet"))).toEqual([]);
});

const ONE_RESULT = encodeFrame(PublishResponseSchema, create(PublishResponseSchema, { results: [{}] }));
const CROWD = `
import sys, sublet
from concurrent.futures import ThreadPoolExecutor
publisher = sublet.Publisher(server=sys.argv[1])
list(ThreadPoolExecutor(24).map(lambda number: publisher.publish("t", f"<{number}>"), range(2000)))`;

test("publishes that wait for a stream when their connection is closed arrive once each", async () => {
  const arrived: number[] = [];
  const server = createServer({ settings: { maxConcurrentStreams: 4 } }).on("stream", async (stream) => {
    // As a proxy that limits the requests on a connection does.
    if (stream.id === 399) stream.session?.close();
    const chunks = [];
    stream.on("error", () => {}).on("data", (chunk) => chunks.push(chunk));
    await new Promise((resolve) => stream.once("end", resolve));
    if (stream.closed) return;
    arrived.push(...(chunks.join("").match(/(?<=<)\d+(?=>)/g) ?? []).map(Number));
    stream.respond({ "content-type": "application/grpc" }, { waitForTrailers: true });
    stream.on("wantTrailers", () => stream.sendTrailers({ "grpc-status": 0 })).end(ONE_RESULT);
  });
  await runAgainst(server, CROWD);
  expect(sorted(arrived)).toEqual(range(2000));
});
