"""Keeps one Pull stream open, through any number of reconnections, until it is closed."""

from functools import partial
from time import monotonic
from typing import Protocol

import grpc

from ._errors import CallError
from ._link import Link
from ._loop import Loop
from ._options import Settings
from ._stream import Stream, retry_delay
from ._ticker import Ticker
from ._window import WindowSize
from .v1.dispatch_pb2 import PullRequest, PullResponse

#: A stream that lasts this long clears the count of failures.
STEADY_SECONDS = 5.0
MAX_HELD_IDS = 100_000


class IntakeListener(Protocol):
    def live_lease_ids(self) -> list[str]:
        """The leases that a new stream must count."""

    def connected(self) -> None:
        """Not for a stream that only has another size than the last."""

    def received(self, response: PullResponse, is_open: bool) -> None:
        """A stream that has been closed may still bring one."""

    def disconnected(self, error: CallError, retry_in: float) -> None: ...

    def refused(self, error: CallError) -> None:
        """Retrying cannot cure this."""


class Intake:
    def __init__(
        self, settings: Settings, size: WindowSize, link: Link, loop: Loop, ticker: Ticker, listener: IntakeListener
    ) -> None:
        self.size = size
        self.is_connected = False
        #: Whether a new stream waits for its first answer, which leases may follow at once.
        self.is_asking = False
        self._settings = settings
        self._link = link
        self._loop = loop
        self._ticker = ticker
        self._listener = listener
        self._is_open = False
        #: Changes whenever a stream is left behind, so that its late news is known for that.
        self._serial = 0
        self._stream: Stream[PullResponse] | None = None
        self._started_at = 0.0
        #: By the ticker's clock.
        self._heard_at = 0.0
        self._failures = 0
        self._has_been_answered = False
        self._lease = settings.lease

    def open(self) -> None:
        if not self._is_open and self.size.max_messages > 0:
            self._is_open = True
            self._failures = 0
            self._pull(self._serial)

    def close(self, *, is_brief: bool = False) -> None:
        """With `is_brief`, another stream follows soon, and the worker counts as connected meanwhile."""
        self._leave_stream()
        self._is_open = False
        self.is_connected &= is_brief

    def check_silence(self) -> None:
        """Behind a proxy, a stream can die while its connection answers pings."""
        silence = self._link.endpoint.silence
        if self._stream is not None and self._ticker.clock - self._heard_at >= silence:
            self._ended(self._serial, CallError(f"the server said nothing for {silence:g} s"))

    def _leave_stream(self) -> None:
        if self._stream is not None:
            self._stream.cancel()
        self._stream = None
        self._serial += 1
        self.is_asking = False

    def _pull(self, serial: int) -> None:
        if serial != self._serial:
            return
        settings = self._settings
        request = PullRequest(
            queue=settings.queue,
            worker_id=settings.worker_id,
            max_messages=self.size.max_messages,
            prefetch=self.size.prefetch,
            max_bytes=settings.max_bytes,
            held_lease_ids=self._listener.live_lease_ids()[:MAX_HELD_IDS],
        )
        if self._lease is not None:
            request.lease_duration.FromMilliseconds(round(self._lease * 1000))
        self.is_asking = True
        self._started_at, self._heard_at = monotonic(), self._ticker.clock
        self._stream = Stream(
            "pull",
            self._link,
            self._loop,
            lambda channel, metadata: channel.dispatch.Pull(request, metadata=metadata),
            partial(self._heard, serial),
            partial(self._ended, serial),
        )

    def _heard(self, serial: int, response: PullResponse) -> None:
        is_open = serial == self._serial
        if is_open:
            self._heard_at = self._ticker.clock
        if is_open and self.is_asking:
            # A new stream has been told of no limit yet, so an earlier stream's must be forgotten.
            response.rate_limit = response.rate_limit
            was_connected = self.is_connected
            self.is_asking, self.is_connected, self._has_been_answered = False, True, True
            if not was_connected:
                self._listener.connected()
        self._listener.received(response, is_open)

    def _ended(self, serial: int, error: CallError) -> None:
        if serial != self._serial or self._stream is None:
            return
        was_answered, channel = not self.is_asking, self._stream.channel
        self._leave_stream()
        self.is_connected = False
        if not was_answered and error.is_refusal:
            # The one limit that can change under a running worker is the queue's maxLease. Its own lease fits that.
            if error.code != grpc.StatusCode.INVALID_ARGUMENT or not self._has_been_answered or self._lease is None:
                self._listener.refused(error)
                return
            self._lease = None
        if not error.from_server:
            self._link.retire(channel)
        is_steady = was_answered and monotonic() - self._started_at > STEADY_SECONDS
        self._failures = 1 if is_steady else self._failures + 1
        retry_in = retry_delay(self._failures)
        self._listener.disconnected(error, retry_in)
        self._loop.after(retry_in, partial(self._pull, self._serial))
