"""Where async handlers run."""

import asyncio
import contextlib
import contextvars
import math
import threading
from collections.abc import Callable

from ._call import Call, Failure, Handler, failure_of
from ._options import Settings
from ._pending import Pending, await_all, pending_of
from ._runner import Runner
from ._signals import is_from_signal

#: In one turn of the event loop. With an eager task factory, a start can be the whole job.
MAX_STARTS_AT_ONCE = 100


class Tasks:
    """A task for each call, on the application's event loop. An interruption cancels it."""

    def __init__(
        self, settings: Settings, handler: Handler, runner: Runner, stop: Callable[[], object], *, handles_signals: bool
    ) -> None:
        self._settings = settings
        self._handler = handler
        self._runner = runner
        self._stop = stop
        self._loop = asyncio.get_running_loop()
        self._thread = threading.get_ident()
        self._gets_ctrl_c = not handles_signals and threading.current_thread() is threading.main_thread()
        self._context = contextvars.copy_context()
        #: The event loop keeps only weak references.
        self._tasks: dict[Call, asyncio.Task[None]] = {}
        # Nobody knows this task, so it is cancelled only when all are, as at the end of `asyncio.run`. A handler's own
        # task cannot tell that: `asyncio.timeout` and task groups cancel it too.
        self._bait: asyncio.Future[None] = self._loop.create_future()
        self._canary = self._loop.create_task(self._wait_on_bait())

    def close(self) -> None:
        if not self._bait.done() and not self._loop.is_closed():
            self._bait.set_result(None)

    def when_all_are_cancelled(self, act: Callable[[set[Call]], object]) -> None:
        """`act` is given the calls that still have a task."""
        self._canary.add_done_callback(
            lambda canary: canary.cancelled() and act({call for call, task in self._tasks.items() if not task.done()})
        )

    def summon(self) -> None:
        with contextlib.suppress(RuntimeError):  # The event loop has been closed.
            # Waking the event loop costs a system call, which its own thread can spare.
            soon = self._loop.call_soon if threading.get_ident() == self._thread else self._loop.call_soon_threadsafe
            soon(self._start_some, context=self._context)

    def adopt(self, call: Call, pending: list[Pending]) -> None:
        """Goes on with a call whose plain function has returned something to await."""
        self._loop.call_soon_threadsafe(self._start, call, pending)

    def invoke(self, call: Call) -> list[Pending]:
        settings = self._settings
        jobs = call.begin(settings.decoder, self._runner.failed)
        result = self._handler(jobs if settings.is_batch else jobs[0]) if jobs else None
        return [] if result is None else pending_of(result)

    async def _wait_on_bait(self) -> None:
        await self._bait

    def _start_some(self) -> None:
        for count in range(MAX_STARTS_AT_ONCE):
            call = self._runner.take(is_summoned=count == 0)
            if call is None:
                return
            self._start(call, None)
        self._runner.fill()

    def _start(self, call: Call, pending: list[Pending] | None) -> None:
        task = self._loop.create_task(self._run(call, pending))
        if not task.done():
            self._tasks[call] = task
            task.add_done_callback(self._never_began)

    async def _run(self, call: Call, pending: list[Pending] | None) -> None:
        if (task := self._tasks.get(call)) is not None:
            task.remove_done_callback(self._never_began)
        failure = None
        call.cancel = self._cancel_soon
        if call.interrupted_at != math.inf:
            self._cancel_soon(call)
        try:
            await await_all(self.invoke(call) if pending is None else pending)
        except BaseException as error:
            if self._ends_the_program(error):
                self._give_back(call)
                raise
            failure = failure_of(error)
        if self._bait.cancelled() or self._canary.cancelled():
            self._give_back(call)
        else:
            self._finish(call, failure)

    def _ends_the_program(self, error: BaseException) -> bool:
        """A handler's own `sys.exit` is only a failure of its job."""
        if isinstance(error, KeyboardInterrupt) and self._gets_ctrl_c:
            return True
        return isinstance(error, SystemExit | KeyboardInterrupt) and is_from_signal(error)

    def _finish(self, call: Call, failure: Failure | None) -> None:
        self._tasks.pop(call, None)
        self._runner.finish(call, failure)
        self._runner.fill()

    def _give_back(self, call: Call) -> None:
        """The program is ending. Whether the handler has returned or raised, that says nothing of its messages."""
        call.may_be_cut_short = True
        self._stop()
        self._finish(call, None)

    def _cancel_soon(self, call: Call) -> None:
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._cancel, call)

    def _cancel(self, call: Call) -> None:
        if (task := self._tasks.get(call)) is not None:
            call.may_be_cut_short = True
            task.cancel()

    def _never_began(self, task: asyncio.Task[None]) -> None:
        """Someone else has cancelled it before its first step."""
        for call in [call for call, each in self._tasks.items() if each is task] if task.cancelled() else []:
            call.may_be_cut_short = True
            self._finish(call, None)
