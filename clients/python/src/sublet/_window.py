"""How many leases a worker should ask for."""

import math
from typing import NamedTuple

from ._held import Held
from ._options import Settings

#: How long a lease may wait for a place that a stuck handler has.
BEHIND_STUCK_SECONDS = 0.25


class Load(NamedTuple):
    """One look at a worker's jobs."""

    running: int
    #: Handlers that have lost their leases and go on.
    stuck: int
    #: The lease that has waited longest.
    oldest: Held | None
    #: How often a place has been taken, since the start.
    starts: int


class WindowSize(NamedTuple):
    max_messages: int
    prefetch: int


class Window:
    """Usually it is the places and the prefetch.

    Once a lease has had to wait too long for a place, the window is lean: only the places that are not stuck. It stays
    so until jobs are quick again.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        # A batch worker's prefetch is its next batch, which must fill, so the server is not told to hold it back.
        declared = 0 if settings.is_batch else settings.prefetch
        self.full = WindowSize(settings.concurrency * settings.batch_size + settings.prefetch, declared)
        self._is_lean = False
        self._patience = math.inf
        self._sample = (0.0, 0)

    def wanted(self, current: WindowSize, load: Load, now: float) -> WindowSize:
        """It shrinks only for a reason, since each change takes a new stream."""
        settings = self._settings
        running, stuck, oldest, starts = load
        lean = WindowSize((settings.concurrency - stuck) * settings.batch_size, 0)
        if oldest is not None:
            self._patience = min(settings.prefetch_wait, oldest.duration / 3)
        patience = min(BEHIND_STUCK_SECONDS, self._patience) if stuck else self._patience
        has_waited = oldest is not None and now - oldest.since >= patience
        if stuck == settings.concurrency or (running == settings.concurrency and has_waited):
            self._is_lean = True
            self._sample = (now, starts)
            return lean if lean.max_messages < current.max_messages else current
        if self._is_lean and not stuck and self._are_jobs_quick(starts, now):
            self._is_lean = False
        most = lean if self._is_lean else self.full
        return most if most.max_messages > current.max_messages else current

    def _are_jobs_quick(self, starts: int, now: float) -> bool:
        """Whether every place has been taken twice in the time that a lease may wait."""
        sampled_at, starts_then = self._sample
        if starts - starts_then >= 2 * self._settings.concurrency:
            return True
        if now - sampled_at >= min(self._settings.prefetch_wait, self._patience):
            self._sample = (now, starts)
        return False
