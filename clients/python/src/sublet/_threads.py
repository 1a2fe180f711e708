"""Where plain handlers run."""

import contextlib
import contextvars
import threading
from queue import SimpleQueue

from ._call import Call, Failure, failure_of
from ._pending import wait_for_futures
from ._reports import Reports
from ._runner import Runner
from ._tasks import Tasks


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
            if pending and (pending := wait_for_futures(pending)):
                self._tasks.adopt(call, pending)
                return
        except BaseException as error:
            failure = failure_of(error)
        self._runner.finish(call, failure)
