"""Runs a worker as the main part of a program."""

import asyncio
import inspect
import os
import signal
import threading
import traceback
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from types import FrameType

#: For tasks that are left when the worker has stopped, such as handlers that ignore their cancellation.
LEFTOVERS_SECONDS = 1.0
SIGNALS = (signal.SIGTERM, signal.SIGINT)

#: The handlers that a running worker has replaced.
_replaced: dict[signal.Signals, Callable[[int, FrameType | None], object] | int | None] = {}


def _restore() -> None:
    while _replaced:
        number, handler = _replaced.popitem()
        signal.signal(number, signal.SIG_DFL if handler is None else handler)


# A process that a handler forks must still die when it is told to.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore)


@contextmanager
def stopping_on_signals(stop: Callable[[], object]) -> Iterator[None]:
    """The first SIGTERM or SIGINT calls `stop`, and a second ends the process. Only the main thread can have that."""
    if threading.current_thread() is not threading.main_thread() or _replaced:
        yield
        return

    def on_signal(*_: object) -> None:
        for number in SIGNALS:
            # The kernel does not apply the default to a container's first process.
            signal.signal(number, (lambda got, _: os._exit(128 + got)) if os.getpid() == 1 else signal.SIG_DFL)
        stop()

    _replaced.update({number: signal.signal(number, on_signal) for number in SIGNALS})
    try:
        yield
    finally:
        _restore()


def is_from_signal(error: BaseException) -> bool:
    """Whether a signal handler of the program's own raised it, in the middle of whatever was running."""
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in signal.valid_signals()}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def run_to_end(main: Callable[[], Coroutine[None, None, None]]) -> None:
    """As `asyncio.run`, but no other task can end it early, or keep it for ever."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        loop = asyncio.new_event_loop()
    else:
        raise RuntimeError("an event loop is running here. Write: await sublet.Worker(queue, handler).run_async()")
    task = loop.create_task(main())
    try:
        try:
            _run_until_done(task)
        except BaseException:
            # From a signal handler of the program's own. Running jobs finish first.
            task.cancel()
            _run_until_done(task)
            raise
        task.result()
    finally:
        leftovers = asyncio.all_tasks(loop)
        for each in leftovers:
            each.cancel()
        leftovers.add(loop.create_task(loop.shutdown_asyncgens()))
        loop.run_until_complete(asyncio.wait(leftovers, timeout=LEFTOVERS_SECONDS))
        loop.close()


def _run_until_done(task: asyncio.Task[None]) -> None:
    while not task.done():
        try:
            task.get_loop().run_until_complete(asyncio.wait([task]))
        except SystemExit as error:
            # asyncio lets it out of any task that a handler has started, and also hands it to that handler.
            frames = traceback.walk_tb(error.__traceback__)
            if is_from_signal(error) or not any(frame.f_code.co_flags & inspect.CO_COROUTINE for frame, _ in frames):
                raise
