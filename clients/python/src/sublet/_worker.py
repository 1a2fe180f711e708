"""Workers, as their users see them."""

import asyncio
import contextlib
import inspect
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any

from typing_extensions import Unpack

from ._call import Call, Handler
from ._checks import kind_of
from ._decode import Decode
from ._engine import Engine
from ._events import Status
from ._job import Job
from ._options import BatchOptions, Options, resolve
from ._pending import Notice
from ._signals import run_to_end, stopping_on_signals
from ._tasks import Tasks
from ._threads import Threads


def is_async(function: Handler) -> bool:
    return inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)


class Worker:
    """Takes a queue's messages and calls a handler for each: a plain one on threads, and an async one as tasks.

    It does nothing until `run` or `run_async`, and runs once. Its other methods do not block, and can be called from
    any thread, from a handler too.
    """

    def __init__(
        self, queue: str, handler: Callable[[Job[Any]], object], *, decode: Decode = "bytes", **options: Unpack[Options]
    ) -> None:
        self._set_up(queue, handler, decode, options, is_batch=False)

    def _set_up(
        self, queue: str, handler: Handler, decode: Decode, options: Mapping[str, object], *, is_batch: bool
    ) -> None:
        if not callable(handler):
            raise TypeError(f"the handler must be a function, not {kind_of(handler)}")
        if inspect.isgeneratorfunction(handler) or inspect.isasyncgenfunction(handler):
            raise TypeError("the handler must not be a generator: calling one runs none of it")
        self._handler = handler
        self._settings = resolve(queue, decode, options, is_batch=is_batch)
        if self._settings.on_event is not None and is_async(self._settings.on_event):
            raise TypeError("on_event must be a plain function, not an async one")
        self._engine = Engine(self._settings)
        #: Taken for good by the first of `run_async` and `stop`.
        self._first = threading.Lock()
        self._has_run = False
        self._stopped = Notice()
        self._pauses: set[Future[None]] = set()

    def run(self) -> None:
        """Works until `stop`. On the main thread, also until SIGTERM or Ctrl-C; a second of those ends the process.

        Raises CallError, after running jobs have ended, if the server refuses the worker, as for an unknown queue.
        """
        with stopping_on_signals(self.stop):
            run_to_end(lambda: self._run(handles_signals=True))

    async def run_async(self) -> None:
        """The same in a running event loop, with no handling of signals. Cancelling it stops the worker first."""
        await self._run(handles_signals=False)

    async def _run(self, *, handles_signals: bool) -> None:
        if self._has_run:
            raise RuntimeError("a worker runs only once. Make another")
        self._has_run = True
        if not self._first.acquire(blocking=False):
            return
        engine = self._engine
        tasks = Tasks(self._settings, self._handler, engine.runner, self.stop, handles_signals=handles_signals)
        threads = Threads(engine.runner, tasks, engine.reports)
        engine.runner.summon = threads.summon
        if is_async(self._handler):
            engine.runner.summon = tasks.summon
            tasks.when_all_are_cancelled(self._forsake_all_but)
        errors: list[BaseException] = []

        def control() -> None:
            try:
                engine.run()
            except BaseException as error:
                errors.append(error)
            threads.close()
            self._stopped.set_result(None)
            self._end_pauses()

        threading.Thread(target=control, name="sublet-control", daemon=True).start()
        try:
            await asyncio.wrap_future(self._stopped)
        except asyncio.CancelledError:
            # anyio cancels again and again, and jobs that were left running could not finish.
            stopped = asyncio.wrap_future(self.stop())
            while not stopped.done():
                with contextlib.suppress(asyncio.CancelledError):
                    await asyncio.wait([stopped])
            raise
        finally:
            self.stop()
            tasks.close()
        if errors:
            raise errors[0]

    def stop(self) -> Future[None]:
        """Takes no more, releases what has not started, and lets running jobs settle.

        The future is done when the worker has stopped, so a handler must not wait for it.
        """
        self._engine.runner.is_halted = True
        self._engine.loop.post(self._engine.stop)
        if self._first.acquire(blocking=False):
            self._engine.state = "stopped"
            self._stopped.set_result(None)
            self._end_pauses()
        return self._stopped

    def pause(self) -> Future[None]:
        """The same, without ending. The future is done when the stream has closed. Running jobs go on."""
        paused = Notice()
        self._pauses.add(paused)
        self._engine.runner.is_halted = True
        self._engine.loop.post(self._engine.pause, lambda: self._end_pause(paused))
        if self._stopped.done():
            self._end_pauses()
        return paused

    def resume(self) -> None:
        self._engine.loop.post(self._engine.resume)

    def status(self) -> Status:
        return self._engine.status()

    def _forsake_all_but(self, calls: set[Call]) -> None:
        self.stop()
        self._engine.loop.post(self._engine.forsake_all_but, calls)

    def _end_pauses(self) -> None:
        for paused in list(self._pauses):
            self._end_pause(paused)

    def _end_pause(self, paused: Future[None]) -> None:
        try:
            self._pauses.remove(paused)
        except KeyError:
            return
        paused.set_result(None)


class BatchWorker(Worker):
    """A worker whose handler gets a list of jobs.

    If the handler raises or runs out of time, it is called again with each half of the jobs that have no verdict, so
    only a job that fails alone uses an attempt.
    """

    def __init__(
        self,
        queue: str,
        handler: Callable[[list[Job[Any]]], object],
        *,
        decode: Decode = "bytes",
        **options: Unpack[BatchOptions],
    ) -> None:
        self._set_up(queue, handler, decode, options, is_batch=True)
