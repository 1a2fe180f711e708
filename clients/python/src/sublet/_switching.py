"""Keeps handlers that compute from starving the threads that extend their leases.

A thread that wants the interpreter lock waits about one switch interval for each thread that computes, and an extension
needs the lock a dozen times. With 32 such handlers and the usual 5 ms, that is longer than a short lease.
"""

import sys
import threading
from typing import ClassVar

MIN_INTERVAL_SECONDS = 0.0003
#: Each thread that waits for the lock wakes once in an interval. More of that than this would take a core.
MAX_WAKINGS_A_SECOND = 100_000
#: A wait for the lock of this share of a lease puts the lease in danger.
DANGEROUS_SHARE = 1 / 60
#: After this long the usual interval is tried again, since a frozen process looks the same.
SPELL_SECONDS = 60.0


class Switching:
    """The interval is the whole process's, so it is put back when the last worker has no more need."""

    _lock = threading.Lock()
    _wishes: ClassVar[dict["Switching", float]] = {}
    _usual = 0.0

    def __init__(self) -> None:
        self._until = 0.0

    def review(self, lateness: float, lease: float, running: int, now: float) -> None:
        if running > 1 and lateness >= lease * DANGEROUS_SHARE:
            self._until = now + SPELL_SECONDS
            with self._lock:
                if not self._wishes:
                    Switching._usual = sys.getswitchinterval()
                self._wishes[self] = max(MIN_INTERVAL_SECONDS, running / MAX_WAKINGS_A_SECOND)
                sys.setswitchinterval(min([self._usual, *self._wishes.values()]))
        elif running <= 1 or now >= self._until:
            self.relax()

    def relax(self) -> None:
        with self._lock:
            if self._wishes.pop(self, None) is not None:
                sys.setswitchinterval(min([self._usual, *self._wishes.values()]))
