"""The Python library's driver: driver.py threads|asyncio. See ../../README.md."""

import asyncio
import base64
import contextlib
import inspect
import json
import os
import re
import sys
import threading
import time
from concurrent.futures import Future

from misbehaviours import MISBEHAVIOURS

import sublet

IS_ASYNC = sys.argv[1] == "asyncio"
printing = threading.Lock()
gate = Future()
gate.set_running_or_notify_cancel()


def report(kind, **fields):
    with printing:
        print(json.dumps({"is": kind, "atMs": time.monotonic() * 1000, **fields}), flush=True)


def shown(value):
    return base64.b64encode(value).decode() if isinstance(value, bytes) else value


def compute(ms):
    until = time.monotonic() + ms / 1000
    while time.monotonic() < until:
        pass


def throw(_, text):
    raise RuntimeError(text)


def heed(job, _):
    job.wait()
    report("interrupted", offset=job.offset, reason=job.interrupted)


async def heed_async(job, _):
    with contextlib.suppress(asyncio.CancelledError):
        await asyncio.Event().wait()
    report("interrupted", offset=job.offset, reason=job.interrupted)


async def wait_async(*_):
    while not gate.done():
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.wrap_future(gate)


STEPS = {
    "sleep": lambda _, ms: asyncio.sleep(ms / 1000) if IS_ASYNC else time.sleep(ms / 1000),
    "block": lambda _, ms: compute(ms),
    "wait": wait_async if IS_ASYNC else lambda *_: gate.result(),
    "heed": heed_async if IS_ASYNC else heed,
    "throw": throw,
    "retry": lambda job, ms: job.retry(delay=ms / 1000),
    "reject": lambda job, text: job.reject(text),
    "release": lambda job, _: job.release(),
    "ack": lambda job, _: job.ack(),
    "misbehave": lambda job, name: MISBEHAVIOURS[name][0](job),
}


def steps_of(job):
    """Reports the job's start and end, and between them gives each step as a function."""
    report(
        "started",
        **{name: shown(getattr(job, name)) for name in ("topic", "partition", "offset", "attempt", "key", "value")},
        timestampMs=job.timestamp_ms,
        headers=[(name, shown(value)) for name, value in job.headers],
    )
    for name, argument, *_ in ([*step, None] for step in json.loads(dict(job.headers).get("steps", "[]"))):
        if name != "until":
            yield lambda name=name, argument=argument: STEPS[name](job, argument)
        elif job.attempt >= argument:
            break
    report("ended", offset=job.offset)


def jobs_of(given):
    if not isinstance(given, list):
        return [given]
    report("batch", offsets=[job.offset for job in given])
    return given


def handle(given):
    for job in jobs_of(given):
        for step in steps_of(job):
            step()


async def handle_async(given):
    for job in jobs_of(given):
        for step in steps_of(job):
            if inspect.isawaitable(outcome := step()):
                await outcome


def on_event(event):
    kind = type(event).__name__.lower()
    match event:
        case sublet.Connected():
            report(kind)
        case sublet.Disconnected(error):
            report(kind, reason=str(error))
        case sublet.Stuck(stuck):
            report(kind, stuck=stuck)
        case sublet.Failed() | sublet.Lost() | sublet.Unsettled():
            report(kind, offset=event.job.offset, reason=event.reason)


def translated(options):
    """From TypeScript's names and units."""
    given = {}
    for name, value in options.items():
        snake = re.sub("[A-Z]", lambda letter: f"_{letter[0].lower()}", name)
        if snake.endswith("_ms") and snake != "timestamp_ms":
            given[snake.removesuffix("_ms")] = value / 1000
        else:
            given[snake] = sublet.TLS(**value) if name == "tls" else value
    return given


def in_background(act, *arguments):
    threading.Thread(target=act, args=arguments, daemon=True).start()


class Commands:
    worker = None
    publisher = None

    def work(self, options):
        kind = sublet.BatchWorker if "batchSize" in options else sublet.Worker
        self.worker = kind(handler=handle_async if IS_ASYNC else handle, on_event=on_event, **translated(options))
        in_background(self._run)

    def _run(self):
        try:
            if IS_ASYNC:
                asyncio.new_event_loop().run_until_complete(self.worker.run_async())
            else:
                self.worker.run()
            report("stopped")
        except sublet.CallError as error:
            report("fatal", reason=str(error))

    def pause(self):
        self.worker.pause().add_done_callback(lambda _: report("paused"))

    def resume(self):
        self.worker.resume()

    def stop(self):
        self.worker.stop()

    def open(self):
        gate.set_result(None)

    def publish(self, options, topic, messages, atomic):
        if self.publisher is None:
            self.publisher = (sublet.AsyncPublisher if IS_ASYNC else sublet.Publisher)(**translated(options))
        in_background(self._publish, topic, [sublet.Message(**translated(each)) for each in messages], atomic)

    def _publish(self, topic, messages, atomic):
        try:
            results = self.publisher.publish_many(topic, messages, atomic=atomic)
            report("published", offsets=[each.offset for each in (asyncio.run(results) if IS_ASYNC else results)])
        except sublet.SubletError as error:
            report("published", reason=str(error))

    def list(self):
        report("misbehaviours", cases={name: says for name, (_, says) in MISBEHAVIOURS.items()})


def die(failure):
    """An exception that ends any thread fails the scenario."""
    threading.__excepthook__(failure)
    os._exit(1)


threading.excepthook = die
commands = Commands()
for line in sys.stdin:
    fields = json.loads(line)
    try:
        getattr(commands, fields.pop("do"))(**fields)
    except (TypeError, ValueError) as refusal:
        report("fatal", reason=str(refusal))
os._exit(0)
