"""The leases that wait for a handler, and which of them start next."""

import math
from collections import deque
from time import monotonic

from ._held import Held
from ._options import Settings
from ._pace import Pace

#: A job that has waited a third of its lease is released, so its batch starts before that.
MOST_WAIT_SHARE = 1 / 4


class Line:
    """Only under the runner's lock."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.waiting: deque[Held] = deque()
        #: Parts of batches that failed. Larger ones come first, so most jobs are done before the search is over.
        self.halves: deque[list[Held]] = deque()
        self.pace = Pace()
        #: Set while a place is free and the line is short of a batch.
        self._due_at = math.inf

    def take(self) -> list[Held] | float:
        """The leases of the next call, or how long until there may be some. It must not be empty."""
        settings, waiting = self._settings, self.waiting
        if not settings.is_batch:
            return self.pace.take() or [waiting.popleft()]
        if self.halves:
            return self.halves.popleft()
        if len(waiting) < settings.batch_size:
            now, first = monotonic(), waiting[0]
            self._due_at = min(self._due_at, now + settings.max_wait, first.since + first.duration * MOST_WAIT_SHARE)
            if now < self._due_at:
                return self._due_at - now
        self._due_at = math.inf
        return [waiting.popleft() for _ in range(min(len(waiting), settings.batch_size))]

    def split(self, leases: list[Held]) -> None:
        middle = len(leases) // 2
        self.halves.extend(half for half in (leases[:middle], leases[middle:]) if half)

    def drop_ended(self) -> None:
        self.waiting = deque(held for held in self.waiting if held.stage != "ended")
        parts = ([held for held in half if held.stage != "ended"] for half in self.halves)
        self.halves = deque(part for part in parts if part)
        if not self.waiting:
            self._due_at = math.inf
