"""Where handlers run: plain ones on threads, and async ones as tasks."""

import asyncio
import contextlib
import contextvars
import inspect
import math
import threading
from concurrent.futures import Future
from queue import SimpleQueue

from ._call import Call, Failure, Handler, Pending, failure_of, pending_of
from ._options import Settings
from ._reports import Reports
from ._runner import Runner


class Tasks:
    """A task for each call, on the application's event loop. An interruption cancels it."""

    def __init__(self, settings: Settings, handler: Handler, runner: Runner) -> None:
        self._settings = settings
        self._handler = handler
        self._runner = runner
        self._loop = asyncio.get_running_loop()
        self._thread = threading.get_ident()
        self._context = contextvars.copy_context()
        #: The event loop keeps only weak references.
        self._tasks: dict[Call, asyncio.Task[None]] = {}

    def summon(self) -> None:
        with contextlib.suppress(RuntimeError):  # The event loop has been closed.
            # Waking the event loop costs a system call, which its own thread can spare.
            soon = self._loop.call_soon if threading.get_ident() == self._thread else self._loop.call_soon_threadsafe
            soon(self._start_all, context=self._context)

    def adopt(self, call: Call, pending: Pending) -> None:
        """Goes on with a call whose plain function has returned something to wait for."""
        self._loop.call_soon_threadsafe(self._start, call, pending)

    def invoke(self, call: Call) -> Pending | None:
        settings = self._settings
        jobs = call.begin(settings.decoder, self._runner.failed)
        if not jobs:
            return None
        result = self._handler(jobs if settings.is_batch else jobs[0])
        return None if result is None else pending_of(result)

    def _start_all(self) -> None:
        call = self._runner.take(is_summoned=True)
        while call is not None:
            self._start(call, None)
            call = self._runner.take()

    def _start(self, call: Call, pending: Pending | None) -> None:
        task = self._loop.create_task(self._run(call, pending))
        # An eager task factory may have run it to its end already.
        if not task.done():
            self._tasks[call] = task
            task.add_done_callback(self._never_began)

    async def _run(self, call: Call, pending: Pending | None) -> None:
        if (task := self._tasks.get(call)) is not None:
            task.remove_done_callback(self._never_began)
        failure = None
        call.cancel = self._cancel_soon
        if call.interrupted_at != math.inf:
            self._cancel_soon(call)
        try:
            if pending is None:
                pending = self.invoke(call)
            while pending is not None:
                result = await (asyncio.wrap_future(pending) if isinstance(pending, Future) else pending)
                pending = None if result is None else pending_of(result)
        except BaseException as error:
            failure = failure_of(error)
        self._tasks.pop(call, None)
        self._runner.finish(call, failure)
        self._runner.fill()

    def _cancel_soon(self, call: Call) -> None:
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._cancel, call)

    def _cancel(self, call: Call) -> None:
        if (task := self._tasks.get(call)) is not None:
            call.may_be_cut_short = True
            task.cancel()

    def _never_began(self, task: asyncio.Task[None]) -> None:
        """Someone else has cancelled it before its first step."""
        if not task.cancelled():
            return
        for call in [call for call, each in self._tasks.items() if each is task]:
            del self._tasks[call]
            call.may_be_cut_short = True
            self._runner.finish(call, None)
            self._runner.fill()


class Threads:
    """Threads are started only while all the others are busy, and are kept, with whatever their handlers cache in them.

    They are daemons, so that a handler that never ends cannot keep the process.
    """

    def __init__(self, runner: Runner, tasks: Tasks, reports: Reports) -> None:
        self._runner = runner
        self._tasks = tasks
        self._reports = reports
        self._context = contextvars.copy_context()
        #: A bell for each thread that sleeps. The last to fall asleep is the first to be woken.
        self._idle: list[SimpleQueue[bool]] = []
        self._count = 0
        self._is_closed = False
        self._has_warned = False

    def summon(self) -> None:
        with contextlib.suppress(IndexError):
            self._idle.pop().put(True)
            return
        self._count += 1
        try:
            threading.Thread(target=self._serve, name=f"sublet-handler-{self._count}", daemon=True).start()
        except RuntimeError as error:
            self._runner.nobody_came()
            if not self._has_warned:
                self._has_warned = True
                self._reports.warn(f"no more threads can be started, so fewer handlers run at once: {error}")

    def close(self) -> None:
        self._is_closed = True
        for bell in list(self._idle):
            bell.put(False)

    def _serve(self) -> None:
        bell: SimpleQueue[bool] = SimpleQueue()
        while True:
            self._drain()
            self._idle.append(bell)
            if self._is_closed or not bell.get():
                return

    def _drain(self) -> None:
        runner = self._runner
        call = runner.take(is_summoned=True)
        while call is not None:
            # This handler may take long, so another thread must be on its way to the rest.
            runner.fill()
            self._context.copy().run(self._run, call)
            call = runner.take()

    def _run(self, call: Call) -> None:
        failure: Failure | None = None
        try:
            pending = self._tasks.invoke(call)
            if pending is not None:
                self._tasks.adopt(call, pending)
                return
        except BaseException as error:
            failure = failure_of(error)
        self._runner.finish(call, failure)


def is_async(handler: Handler) -> bool:
    return inspect.iscoroutinefunction(handler) or inspect.iscoroutinefunction(type(handler).__call__)
