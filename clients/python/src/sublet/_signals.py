"""Runs a worker as the main part of a program."""

import asyncio
import os
import signal
import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from types import FrameType

#: For tasks that are left when the worker has stopped, such as handlers that ignore their cancellation.
LEFTOVERS_SECONDS = 1.0


@contextmanager
def stopping_on_signals(stop: Callable[[], object]) -> Iterator[None]:
    """The first SIGTERM or SIGINT calls `stop`, and a second ends the process. Only the main thread can have that."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers, owner = (signal.SIGTERM, signal.SIGINT), os.getpid()

    def on_signal(number: int, _: FrameType | None) -> None:
        for each in numbers:
            signal.signal(each, signal.SIG_DFL)
        # A process that a handler has forked inherits this function, and must still die when it is told to.
        if os.getpid() != owner:
            signal.raise_signal(number)
        stop()

    earlier = [signal.signal(number, on_signal) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, earlier, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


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
        while not task.done():
            # asyncio lets SystemExit out of any task that a handler has started, and also hands it to that handler.
            try:
                loop.run_until_complete(asyncio.wait([task]))
            except SystemExit:
                continue
        task.result()
    finally:
        leftovers = asyncio.all_tasks(loop)
        for each in leftovers:
            each.cancel()
        leftovers.add(loop.create_task(loop.shutdown_asyncgens()))
        loop.run_until_complete(asyncio.wait(leftovers, timeout=LEFTOVERS_SECONDS))
        loop.close()
