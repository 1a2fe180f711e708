"""What a handler returns can be work that has not been done yet, which must never be acked."""

import asyncio
import contextlib
import inspect
import itertools
from collections import deque
from collections.abc import Awaitable
from concurrent.futures import CancelledError, Future
from types import CoroutineType

Pending = Awaitable[object] | Future[object]

#: The modules whose objects do their work, or tell of its failure, only when they are asked. Not every iterator is
#: such: a database's `execute` returns one too.
LAZY_MODULES = {"itertools", "multiprocessing.pool", "asyncio.tasks"}
PLAIN_TYPES = {type(None), bool, int, float, str, bytes}
#: How much of a result is looked at: room for a dict from each future of the largest batch to its job.
MAX_PARTS = 200_000
MAX_AWAITS = 16


class Notice(Future[None]):
    """Of a worker's stop or pause. Nobody can cancel it, and a handler that returns it is not kept waiting."""

    def __init__(self) -> None:
        super().__init__()
        self.set_running_or_notify_cancel()


def pending_of(result: object) -> list[Pending]:
    """What is left to wait for, in it or in its containers. Raises TypeError for work that nothing will ever do."""
    if type(result) is CoroutineType:
        return [result]
    pending: dict[int, Pending] = {}
    parts = [result]
    for each in itertools.islice(parts, MAX_PARTS):
        if type(each) in PLAIN_TYPES or isinstance(each, Notice):
            continue
        if inspect.isawaitable(each) or isinstance(each, Future):
            pending[id(each)] = each
        elif isinstance(each, dict | list | tuple | set | frozenset | deque):
            inner = itertools.chain(each, each.values()) if isinstance(each, dict) else each
            parts.extend(itertools.islice(inner, max(0, MAX_PARTS - len(parts))))
        elif _is_lazy(each):
            raise TypeError(f"the handler returned a {type(each).__name__}, so its work may not have been done")
    return list(pending.values())


def wait_for_futures(pending: list[Pending]) -> list[Pending]:
    """On a handler's thread. Returns what needs an event loop. A failure is raised once the others have ended."""
    futures = [each for each in pending if isinstance(each, Future)]
    if len(futures) < len(pending):
        return pending
    for future in futures:
        with contextlib.suppress(CancelledError):
            future.exception()
    return pending_of([future.result() for future in futures])


async def await_all(pending: list[Pending], earlier: tuple[Pending, ...] = ()) -> None:
    """The same in a task. One alone is awaited in that task, as the handler's own code would be."""
    if len(pending) > 1:
        outcomes = await asyncio.gather(*(await_all([each], earlier) for each in pending), return_exceptions=True)
        for outcome in outcomes:
            if outcome is not None:
                raise outcome
    # Awaiting a row of some ORMs gives that row again.
    elif pending and not (earlier and any(pending[0] is each for each in earlier)):
        [only] = pending
        if len(earlier) >= MAX_AWAITS:
            raise TypeError(f"what the handler returned was still to be awaited after {MAX_AWAITS} times")
        result = await (_result_of(only) if isinstance(only, Future) else only)
        if result is not None:
            await await_all(pending_of(result), (*earlier, only))


async def _result_of(future: Future[object]) -> object:
    """`asyncio.wrap_future` never ends if the work has raised StopIteration."""
    ended = Notice()
    future.add_done_callback(lambda _: ended.set_result(None))
    await asyncio.wrap_future(ended)
    return future.result()


def _is_lazy(result: object) -> bool:
    is_generator = inspect.isgenerator(result) or inspect.isasyncgen(result)
    return is_generator or isinstance(result, map | filter | zip | enumerate) or type(result).__module__ in LAZY_MODULES
