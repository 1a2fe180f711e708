"""Extends the leases that a worker holds, and notices those that are lost."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from time import monotonic

from ._errors import CallError
from ._held import Held
from ._outbox import MAX_IDS
from ._runner import Runner
from ._settle import Outcome, SettleChannel
from ._ticker import Ticker
from ._window import Load
from .v1 import dispatch_pb2 as pb

MAX_RETRY_SECONDS = 0.5
MIN_PATIENCE_SECONDS = 1.0


class Keeper:
    """One pass over the leases stands in for two timers on each."""

    def __init__(
        self, runner: Runner, channel: SettleChannel, ticker: Ticker, lose: Callable[[list[tuple[Held, str]]], None]
    ) -> None:
        self._runner = runner
        self._channel = channel
        self._ticker = ticker
        self._lose = lose

    def review(self, leases: Iterable[Held], now: float) -> Load:
        """For each tick. Returns what it has seen on the way."""
        # After a block, the answer to an extension may be waiting to be read.
        is_sure = self._ticker.unread(now) == 0
        oldest: Held | None = None
        stale: list[Held] = []
        expired: list[tuple[Held, str]] = []
        due: dict[float, list[Held]] = {}
        for held in leases:
            if held.stage == "ended" or held.lost is not None:
                continue
            if held.stage == "waiting":
                if oldest is None or held.since < oldest.since:
                    oldest = held
                # One that has waited so long is better off with another worker.
                if now - held.since >= held.duration / 3:
                    stale.append(held)
            elif is_sure and now >= held.expires_at:
                expired.append((held, "the lease could not be extended in time"))
                continue
            if now >= held.renew_at:
                due.setdefault(held.duration, []).append(held)
        if stale:
            self._runner.release(stale)
        for duration, alike in due.items():
            alive = [held for held in alike if held.stage != "ended"]
            for start in range(0, len(alive), MAX_IDS):
                self._extend(alive[start : start + MAX_IDS], duration, now)
        if expired:
            self._lose(expired)
        stuck = self._runner.review(now)
        return Load(self._runner.running, stuck, oldest, self._runner.starts)

    def _extend(self, leases: list[Held], duration: float, now: float) -> None:
        request = pb.ExtendRequest(lease_ids=[held.lease.id for held in leases])
        request.lease_duration.FromMilliseconds(round(duration * 1000))
        # The next does not wait for this one's answer, which may never come.
        for held in leases:
            held.renew_at = now + duration / 3
        patience = max(MIN_PATIENCE_SECONDS, duration / 4)
        self._channel.send(pb.SettleRequest(extend=request), partial(self._extended, leases, now), patience)

    def _extended(self, leases: list[Held], sent_at: float, outcome: Outcome) -> None:
        failures = {} if isinstance(outcome, CallError) else {failure.lease_id: failure for failure in outcome}
        losses = []
        for held in leases:
            failure = failures.get(held.lease.id)
            if isinstance(outcome, CallError) or (failure and failure.reason == pb.LEASE_FAILURE_REASON_UNAVAILABLE):
                held.renew_at = min(held.renew_at, monotonic() + min(MAX_RETRY_SECONDS, held.duration / 10))
                continue
            if failure is not None:
                held.renew_at = math.inf
            # After MAX_LEASE, the server says when the last stretch runs out.
            if failure is None or failure.reason == pb.LEASE_FAILURE_REASON_MAX_LEASE:
                held.expires_at = max(held.expires_at, sent_at + held.duration)
            else:
                losses.append((held, failure.message))
        if losses:
            self._lose(losses)
