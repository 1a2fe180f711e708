"""Spaces starts by the queue's `rateLimit`."""

from time import monotonic

#: What the server allows itself.
BURST_SECONDS = 0.125
#: A little over the limit, so that a heap of leases shrinks while more arrive.
CATCH_UP = 1.05


class Pace:
    """The server spaces leases, but they reach a worker in a heap after its network or its process has stood still."""

    def __init__(self) -> None:
        self._interval = 0.0
        #: When the starts so far will have been paid for.
        self._paid_at = 0.0

    def set_rate(self, per_second: float) -> None:
        """0 for no limit."""
        interval = 1 / (per_second * CATCH_UP) if per_second > 0 else 0
        if interval != self._interval:
            self._paid_at = min(self._paid_at, monotonic() + interval)
            self._interval = interval

    def take(self) -> float:
        """Counts a start and returns 0 if one is allowed now. Otherwise returns the wait."""
        if self._interval == 0:
            return 0
        now = monotonic()
        wait = self._paid_at - BURST_SECONDS - now
        if wait > 0:
            return wait
        self._paid_at = max(self._paid_at, now) + self._interval
        return 0
