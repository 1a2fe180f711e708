import { describe, expect, test } from "vitest";
import { authority } from "../support/certificates.js";
import { background } from "../support/library.js";
import { freePort } from "../support/ports.js";
import { scratchFile } from "../support/scratch.js";
import { launch } from "../support/serve.js";
import { brokers, kafka, serve } from "../support/shared-kafka.js";
import { python } from "../support/toolchains.js";
import { until } from "../support/until.js";

// What only Python has: the interpreter lock, signals, logging and asyncio. The rest is in the conformance suite.

const LONG = { timeout: 900_000 };
const PREAMBLE = `
import asyncio, os, sys, time, sublet
queue = sys.argv[1]
say = lambda text: os.write(1, f"{text}\\n".encode())
def compute(seconds):
    until = time.monotonic() + seconds
    while time.monotonic() < until: pass
`;

async function start(program: string, queue: string, server: string, env = {}) {
  const script = scratchFile("program.py", PREAMBLE + program);
  return background(await python(), [script, queue], { env: { SUBLET_SERVER: server, ...env } });
}

async function given(count: number, program: string, policy = {}) {
  const queue = await kafka.topicWith(count);
  const server = await serve(queue, policy);
  const worker = await start(program, queue, server.address);
  const finished = async () => {
    await until(async () => (await kafka.committed(queue))[0] === count);
    return (await server.lag(queue)).outcomes;
  };
  return { worker, finished, lag: () => server.lag(queue) };
}

describe("a handler that computes for longer than its lease keeps it", LONG, () => {
  test.each([
    ["on 32 threads", 32, "def handle(job): compute(14)"],
    [
      "on the event loop, with others waiting behind it",
      3,
      "async def handle(job): compute(14 if job.offset == 0 else 0)",
    ],
    [
      "in another process",
      1,
      `import multiprocessing, concurrent.futures
if __name__ != "__main__": sublet.work = lambda *_, **__: None
else: pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
handle = lambda job: pool.submit(compute, 14)`,
    ],
  ])("%s", async (_, count, handler) => {
    const { worker, finished } = await given(count, `${handler}\nsublet.work(queue, handle, lease=6, concurrency=32)`);
    expect(await finished()).toMatchObject({ acked: count, expired: 0 });
    expect([await worker.signal("SIGTERM"), worker.errors]).toEqual([0, []]);
  });
});

test("a call that keeps the interpreter lock for a whole lease is named as the cause", LONG, async () => {
  const program = `
import ctypes
seen = []
def handle(job):
    seen.append(job)
    if len(seen) == 1:
        ctypes.PyDLL(None).sleep(5)
        job.wait()
sublet.work(queue, handle, lease=1, concurrency=1)`;
  const { worker, finished } = await given(1, program);
  await finished();
  await until(() => worker.errors.some((line) => line.includes("one call kept the interpreter lock")));
});

test(
  "whatever a plain function returns to be waited for is waited for, and lazy work is no success",
  LONG,
  async () => {
    const program = `
import concurrent.futures
async def fail(job): await asyncio.sleep(0); raise OSError("it ran")
async def forget_to_await(job): return fail(job)
async def exit_in_a_task(job):
    async def leave(): sys.exit("it ran")
    await asyncio.gather(leave())
def generate(job): yield
def stop_iterating(): time.sleep(0.05); raise StopIteration("it ran")
pool = concurrent.futures.ThreadPoolExecutor()
def submit_two(job): return [pool.submit(int), pool.submit(stop_iterating)]
async def mix(job): return [pool.submit(int), fail(job)]
ways = [fail, forget_to_await, exit_in_a_task, generate, submit_two, mix, lambda job: map(print, [job])]
on_event = lambda event: isinstance(event, sublet.Failed) and say(f"{event.job.offset} {event.reason}")
sublet.work(queue, lambda job: ways[job.offset](job), on_event=on_event)`;
    const { worker, finished } = await given(7, program, { maxAttempts: 1, outageBrake: false });
    expect(await finished()).toMatchObject({ acked: 0, deadLettered: 7, expired: 0 });
    expect(await worker.signal("SIGTERM")).toBe(0);
    await until(() => worker.lines.length === 7);
    expect(worker.lines.sort()).toEqual([
      "0 OSError: it ran",
      "1 OSError: it ran",
      "2 SystemExit: it ran",
      "3 TypeError: the handler returned a generator, so its work may not have been done",
      "4 StopIteration: it ran",
      "5 OSError: it ran",
      "6 TypeError: the handler returned a map, so its work may not have been done",
    ]);
  },
);

describe.each([
  ["work", "SIGTERM", "sublet.work(queue, lambda job: asyncio.run(handle(job)), concurrency=2, prefetch=3)"],
  ["an async work", "SIGINT", "sublet.work(queue, handle, concurrency=2, prefetch=3)"],
  [
    "run_async, by its cancellation",
    "SIGINT",
    "try: asyncio.run(sublet.Worker(queue, handle, concurrency=2, prefetch=3).run_async())\nexcept KeyboardInterrupt: pass",
  ],
] as const)("a signal stops %s", LONG, (_, signal, line) => {
  async function stopping() {
    const program = `
import signal, threading
gate = threading.Event()
signal.signal(signal.SIGUSR1, lambda *_: gate.set())
async def handle(job):
    say("started")
    while not gate.is_set(): await asyncio.sleep(0.01)
${line}
say("returned")`;
    const scene = await given(10, program, { lease: "10m" });
    const leased = async () => (await scene.lag()).partitions[0].leased;
    await until(async () => scene.worker.lines.length === 2 && (await leased()) === 5);
    scene.worker.child.kill(signal);
    await until(async () => (await leased()) === 2);
    return scene;
  }

  test("once its running jobs are acked", async () => {
    const { worker, lag } = await stopping();
    expect([await worker.signal("SIGUSR1"), worker.errors]).toEqual([0, []]);
    await until(() => worker.lines.includes("returned"));
    expect((await lag()).outcomes).toMatchObject({ acked: 2, expired: 0 });
  });

  test("and a second does not wait for them", async () => {
    const { worker, lag } = await stopping();
    await worker.signal(signal);
    expect((await lag()).outcomes).toMatchObject({ acked: 0 });
  });
});

test(
  "with no set-up, it prints that the server is away, that it is back, and a handler's traceback",
  LONG,
  async () => {
    const [queue, address] = [await kafka.topicWith(1), `127.0.0.1:${await freePort()}`];
    const worker = await start("def handle(job): {}['sku']\nsublet.work(queue, handle)", queue, address);
    await until(() => worker.errors.length > 0);
    await serve(queue, {}, { listen: address });
    await until(() => worker.errors.includes("  KeyError: 'sku'"));
    expect(worker.errors.slice(0, 4)).toEqual([
      expect.stringMatching(`^no connection to http://${address}.*refused`),
      expect.stringMatching("^connected to"),
      `${queue}-0 offset 0, attempt 1: failed: "KeyError: 'sku'"`,
      "  Traceback (most recent call last):",
    ]);
  },
);

test.each(["return", "raise"])(
  "when asyncio.run ends and cancels handlers that then %s, their jobs are released",
  LONG,
  async (then) => {
    const program = `
started = []
async def handle(job):
    started.append(job)
    try: await asyncio.Event().wait()
    except asyncio.CancelledError: ${then}
async def main():
    task = asyncio.create_task(sublet.Worker(queue, handle).run_async())
    while len(started) < 5: await asyncio.sleep(0.01)
asyncio.run(main())`;
    const { worker, lag } = await given(5, program, { lease: "10m", maxAttempts: 1 });
    expect([await worker.exited, worker.errors]).toEqual([0, []]);
    expect(await lag()).toMatchObject({
      totalBacklog: 5,
      outcomes: { acked: 0, deadLettered: 0 },
      partitions: [{ leased: 0 }],
    });
  },
);

test.each([
  ["a handler that returns its stop", "worker = sublet.Worker(queue, lambda job: worker.stop()); worker.run()", 0],
  [
    "sys.exit in a signal handler of the program's",
    `import signal
signal.signal(signal.SIGHUP, lambda *_: sys.exit(7))
sublet.work(queue, lambda job: (os.kill(os.getpid(), signal.SIGHUP), time.sleep(0.5)))`,
    7,
  ],
  [
    "a cancellation that is repeated",
    `async def main():
    started = asyncio.Event()
    async def handle(job): started.set(); await asyncio.sleep(0.5)
    task = asyncio.create_task(sublet.Worker(queue, handle).run_async())
    await started.wait()
    while task.cancel(): await asyncio.sleep(0.01)
asyncio.run(main())`,
    0,
  ],
])("the running job is acked before the program is ended by %s", LONG, async (_, program, code) => {
  const { worker, lag } = await given(1, program);
  expect([await worker.exited, worker.errors, (await lag()).outcomes.acked]).toEqual([code, [], 1]);
});

test(
  "sys.exit in a signal handler ends a program whose async handler it strikes, and uses no attempt",
  LONG,
  async () => {
    const program = `
import signal
signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
async def handle(job): signal.raise_signal(signal.SIGTERM)
asyncio.run(sublet.Worker(queue, handle).run_async())`;
    const { worker, lag } = await given(5, program, { lease: "10m", maxAttempts: 1 });
    expect(await worker.exited).toBe(7);
    expect(await lag()).toMatchObject({ totalBacklog: 5, outcomes: { deadLettered: 0 }, partitions: [{ leased: 0 }] });
  },
);

test("a process that a handler forks does not inherit the worker's signal handlers", LONG, async () => {
  const program = `
import signal
def handle(job):
    if os.fork() == 0:
        say(signal.getsignal(signal.SIGTERM) is signal.SIG_DFL)
        os._exit(0)
    os.wait()
sublet.work(queue, handle)`;
  const queue = await kafka.topicWith(1);
  const worker = await start(program, queue, (await serve(queue)).address, { GRPC_ENABLE_FORK_SUPPORT: "0" });
  expect(await until(() => worker.lines[0])).toBe("True");
});

test("workers that have stopped leave no thread and no descriptor", LONG, async () => {
  const program = `
import threading
def round():
    worker = sublet.Worker(queue, lambda job: (job.release(), worker.stop()))
    worker.run()
    while threading.active_count() > 1: time.sleep(0.01)
    return len(os.listdir("/dev/fd"))
first = round()
for _ in range(5): round()
while len(os.listdir("/dev/fd")) > first: time.sleep(0.01)`;
  const { worker } = await given(20, program, { lease: "10m" });
  await until(() => worker.child.exitCode !== null);
  expect([worker.child.exitCode, worker.errors]).toEqual([0, []]);
});

test("the admin client has the token, on streams too, and a token's function is asked anew", LONG, async () => {
  const { ca, issue } = await authority();
  const queue = await kafka.topicWith(7);
  const auth = {
    peerSecret: "the-peer-secret",
    tokens: [{ name: "t", secret: "the-test-token", grants: ["admin:*"] }],
  };
  const server = await launch({ brokers, auth, tls: await issue("own"), queues: { [queue]: { topics: queue } } });
  const program = `
import grpc
from sublet.v1.admin_pb2 import ListQueuesRequest, WatchLagRequest
tokens = iter(["an-older-token", "the-test-token"])
with sublet.connect(token=lambda: next(tokens)) as connection:
    try: connection.admin.ListQueues(ListQueuesRequest())
    except grpc.RpcError as error: say(error.code().name)
    say(len(connection.admin.ListQueues(ListQueuesRequest()).queues))
with sublet.connect() as connection:
    say(bool(next(connection.admin.WatchLag(WatchLagRequest(queue=queue)))))`;
  const env = { SUBLET_CA: ca, SUBLET_TOKEN: "the-test-token" };
  await server.logged(/partitions assigned/);
  const client = await start(program, queue, `https://${server.address}`, env);
  expect([await client.exited, client.errors]).toEqual([0, []]);
  await until(() => client.lines.length === 3);
  expect(client.lines).toEqual(["UNAUTHENTICATED", "1", "True"]);
});
