"""What a handler returns can be work that has not been done yet, which must never be acked."""

import asyncio
import contextlib
import inspect
from collections.abc import Awaitable
from concurrent.futures import CancelledError, Future

Pending = Awaitable[object] | Future[object]

#: The modules whose objects do their work, or tell of its failure, only when they are asked. Not every iterator is
#: such: a database's `execute` returns one too.
LAZY_MODULES = {"itertools", "multiprocessing.pool"}


class Notice(Future[None]):
    """Of a worker's stop or pause. Nobody can cancel it, and a handler that returns it is not kept waiting."""

    def __init__(self) -> None:
        super().__init__()
        self.set_running_or_notify_cancel()


def pending_of(result: object) -> list[Pending]:
    """What is left to wait for. Raises TypeError for work that nothing will ever do."""
    pending: list[Pending] = []
    for each in result if isinstance(result, list | tuple | set) else (result,):
        if isinstance(each, Notice):
            continue
        if inspect.isawaitable(each) or isinstance(each, Future):
            pending.append(each)
        elif _is_lazy(each):
            raise TypeError(f"the handler returned a {type(each).__name__}, so its work may not have been done")
    return pending


def wait_for_futures(pending: list[Pending]) -> list[Pending]:
    """On a handler's thread. Returns what needs an event loop. A failure is raised once the others have ended."""
    while (futures := [each for each in pending if isinstance(each, Future)]) and len(futures) == len(pending):
        for future in futures:
            with contextlib.suppress(CancelledError):
                future.exception()
        pending = [inner for future in futures for inner in pending_of(future.result())]
    return pending


async def await_all(pending: list[Pending]) -> None:
    """The same in a task. One alone is awaited in that task, as the handler's own code would be."""
    while len(pending) == 1:
        [only] = pending
        result = await (_result_of(only) if isinstance(only, Future) else only)
        pending = [] if result is None else pending_of(result)
    if pending:
        for outcome in await asyncio.gather(*(await_all([each]) for each in pending), return_exceptions=True):
            if outcome is not None:
                raise outcome


async def _result_of(future: Future[object]) -> object:
    """`asyncio.wrap_future` never ends if the work has raised StopIteration."""
    ended = Notice()
    future.add_done_callback(lambda _: ended.set_result(None))
    await asyncio.wrap_future(ended)
    return future.result()


def _is_lazy(result: object) -> bool:
    is_generator = inspect.isgenerator(result) or inspect.isasyncgen(result)
    return is_generator or isinstance(result, map | filter | zip) or type(result).__module__ in LAZY_MODULES
