"""Closes, opens and resizes a worker's stream, one change at a time."""

from collections import deque
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Protocol

from ._intake import Intake
from ._loop import Loop
from ._outbox import Outbox
from ._ticker import MIN_TICK_SECONDS
from ._window import WindowSize

#: Before the stream is closed: how long it must be quiet, and how long that is waited for.
QUIET_SECONDS = 0.05
MAX_QUIETING_SECONDS = 1.0
#: For its end to reach the server. Through a proxy, a verdict could overtake that, and have the stream refilled.
CLOSING_SECONDS = 0.1
#: A stream that has room and has been sent nothing for this long is unlikely to have a lease on its way.
IDLE_SECONDS = 1.0


class TapHost(Protocol):
    def count_live(self) -> int:
        """The leases that the server counts against the stream."""

    def release_waiting(self, *, only_surplus: bool) -> None:
        """With `only_surplus`, only if no place is free for them."""


class Tap:
    """A lease that is on its way when a stream closes is never seen, and has to expire.

    So verdicts are held back first, which stops the flow.
    """

    def __init__(self, intake: Intake, outbox: Outbox, loop: Loop, host: TapHost) -> None:
        self.last_lease_at = 0.0
        self._intake = intake
        self._outbox = outbox
        self._loop = loop
        self._host = host
        self._is_on = True
        self._changes: deque[Iterator[float]] = deque()
        self._resizes_from = 0.0

    def turn_off(self, then: Callable[[], object]) -> None:
        def steps() -> Iterator[float]:
            yield from self._quieten()
            was_open = self._is_open()
            self._intake.close()
            self._host.release_waiting(only_surplus=False)
            if was_open:
                yield CLOSING_SECONDS
            then()

        self._is_on = False
        self._change(steps())

    def turn_on(self, then: Callable[[], object]) -> None:
        """`then` is not called if it has been turned off again meanwhile."""

        def steps() -> Iterator[float]:
            yield 0
            if self._is_on and len(self._changes) == 1:
                self._intake.open()
                then()

        self._is_on = True
        self._change(steps())

    def resize(self, size: WindowSize) -> None:
        """Does nothing unless that is safe now, so the caller asks again and again. Only a size of 0 cannot wait."""
        intake = self._intake
        if not self._is_on or self._changes or size == intake.size:
            return
        if intake.size.max_messages == 0:
            intake.size = size
            intake.open()
        elif monotonic() >= self._resizes_from and self._is_safe(size):
            self._change(self._reopen(size))

    def _reopen(self, size: WindowSize) -> Iterator[float]:
        """A stream's size is fixed, so this takes a new one, or none for a size of 0."""
        intake = self._intake
        yield from self._quieten()
        if not self._is_on or not self._is_safe(size):
            self._resizes_from = monotonic() + IDLE_SECONDS
            return
        if size.max_messages < intake.size.max_messages:
            self._host.release_waiting(only_surplus=True)
        intake.close(is_brief=size.max_messages > 0)
        intake.size = size
        yield CLOSING_SECONDS
        if self._is_on and len(self._changes) == 1:
            intake.open()

    def _is_safe(self, size: WindowSize) -> bool:
        """A stream that is not full has no need to grow."""
        intake = self._intake
        if not intake.is_connected or intake.is_asking:
            return False
        if size.max_messages == 0 or self._host.count_live() >= intake.size.max_messages:
            return True
        return size.max_messages < intake.size.max_messages and monotonic() - self.last_lease_at >= IDLE_SECONDS

    def _is_open(self) -> bool:
        return self._intake.is_connected or self._intake.is_asking

    def _quieten(self) -> Iterator[float]:
        self._outbox.hold(True)
        started_at = busy_at = monotonic()
        while self._is_open():
            now = monotonic()
            is_busy = self._outbox.requests_out > 0 or self._intake.is_asking
            busy_at = now if is_busy else max(busy_at, self.last_lease_at)
            if now - busy_at > QUIET_SECONDS or now - started_at > MAX_QUIETING_SECONDS:
                return
            yield MIN_TICK_SECONDS

    def _change(self, steps: Iterator[float]) -> None:
        self._changes.append(steps)
        if len(self._changes) == 1:
            self._loop.drive(self._work_through())

    def _work_through(self) -> Iterator[float]:
        while self._changes:
            yield from self._changes[0]
            self._changes.popleft()
            self._outbox.hold(False)
