"""A worker's one timer, and what its lateness says of the interpreter."""

from collections.abc import Callable
from functools import partial
from time import monotonic

from ._loop import Loop

MIN_TICK_SECONDS = 0.01
MAX_TICK_SECONDS = 0.25
#: A tick that is this far overdue shows that the control thread was kept waiting.
LATE_SECONDS = 0.05


class Ticker:
    def __init__(self, loop: Loop, tick: Callable[[float], None]) -> None:
        #: Seconds that count as silence. It all but stands still while the process is blocked or frozen.
        self.clock = 0.0
        #: Of the last tick.
        self.lateness = 0.0
        self._loop = loop
        self._tick = tick
        self._period = MAX_TICK_SECONDS
        self._ticked_at = monotonic()
        self._chain = 0
        #: How long the last tick took to come, if it was late.
        self._last_block = 0.0
        #: The latest of those, or a longer one that was not long before, and when it ended.
        self._block = (0.0, 0.0)

    def start(self) -> None:
        self._ticked_at = monotonic()
        self._schedule()

    def tick_within(self, wanted: float) -> None:
        """It only ever gets quicker."""
        period = max(MIN_TICK_SECONDS, wanted)
        if period < self._period:
            self._period = period
            self.start()

    def unread(self, now: float) -> float:
        """For how long what the server has sent may have lain unread."""
        return max(self._last_block, self._overdue(now))

    def recent_block(self, now: float) -> float:
        """A block is remembered for as long as it lasted, and a second more."""
        length, ended_at = self._block
        return max(length if now - ended_at <= length + 1 else 0, self._overdue(now))

    def _overdue(self, now: float) -> float:
        since = now - self._ticked_at
        return since if since > self._period + LATE_SECONDS else 0

    def _schedule(self) -> None:
        self._chain += 1
        self._loop.after(self._period, partial(self._ring, self._chain))

    def _ring(self, chain: int) -> None:
        if chain != self._chain:
            return
        now = monotonic()
        self.lateness = now - self._ticked_at - self._period
        self._last_block = self._overdue(now)
        self.clock += self._period / 4 if self._last_block else now - self._ticked_at
        self._ticked_at = now
        if self._last_block > self.recent_block(now):
            self._block = (self._last_block, now)
        self._schedule()
        self._tick(now)
