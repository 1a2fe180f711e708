"""The control thread, which does everything but run handlers and wait for the network."""

import heapq
import itertools
from collections.abc import Callable, Iterator
from queue import Empty, SimpleQueue
from time import monotonic

from typing_extensions import TypeVarTuple, Unpack

Arguments = TypeVarTuple("Arguments")


class Loop:
    """Runs functions one at a time.

    It is not asyncio's loop, which gives up the interpreter lock three times for each function that is posted. Beside
    handlers that compute, each of those is a long wait.
    """

    def __init__(self) -> None:
        self._inbox: SimpleQueue[tuple[Callable[..., object], tuple[object, ...]]] = SimpleQueue()
        self._timers: list[tuple[float, int, Callable[[], object]]] = []
        self._serials = itertools.count()
        self._is_running = True

    def post(self, act: Callable[[Unpack[Arguments]], object], *arguments: Unpack[Arguments]) -> None:
        """From any thread, and from a signal handler. The other methods are for the loop's own thread."""
        self._inbox.put((act, arguments))

    def after(self, wait: float, act: Callable[[], object]) -> None:
        heapq.heappush(self._timers, (monotonic() + wait, next(self._serials), act))

    def drive(self, steps: Iterator[float]) -> None:
        """Runs a generator that yields how long it wants to sleep."""
        wait = next(steps, None)
        if wait is not None:
            self.after(wait, lambda: self.drive(steps))

    def stop(self) -> None:
        self._is_running = False

    def run(self) -> None:
        timers = self._timers
        while self._is_running:
            self._run_posted(max(0, timers[0][0] - monotonic()) if timers else None)
            now = monotonic()
            while timers and timers[0][0] <= now and self._is_running:
                heapq.heappop(timers)[2]()

    def _run_posted(self, wait: float | None) -> None:
        """All that is there goes before the timers, which could take an unread answer for silence."""
        for _ in range(max(1, self._inbox.qsize())):
            try:
                act, arguments = self._inbox.get(timeout=wait)
            except Empty:
                return
            act(*arguments)
