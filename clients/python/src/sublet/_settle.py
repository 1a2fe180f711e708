"""Sends settlements on a Settle stream once one has been seen to work, and as unary calls otherwise."""

import itertools
import math
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from time import monotonic

import grpc

from ._errors import CallError
from ._link import Link
from ._loop import Loop
from ._stream import Stream, on_thread
from ._ticker import Ticker
from .v1.dispatch_pb2 import ExtendRequest, LeaseFailure, SettleRequest, SettleResponse

Outcome = Sequence[LeaseFailure] | CallError
Done = Callable[[Outcome], None]

#: Over the longest that the server takes: a move of the partition, then a commit.
ANSWER_SECONDS = 20.0
#: A stream that owes an answer and is silent is asked for a sign of life, and then given up.
PROBE_AFTER_SECONDS = 0.5
SILENCE_SECONDS = 2.5
#: From one try at a stream to the next: if it never answered, and if it did.
UNARY_SPELL_SECONDS = 60.0
MIN_STREAM_GAP_SECONDS = 1.0


class SettleStream:
    """One Settle stream and the requests that are out on it."""

    def __init__(self, link: Link, loop: Loop, ticker: Ticker) -> None:
        #: A proxy that holds back two-way streams never answers, so nothing is trusted to one before its first answer.
        self.is_proven = False
        self.is_ended = False
        self._link = link
        self._ticker = ticker
        self._requests: SimpleQueue[SettleRequest | None] = SimpleQueue()
        #: With when each was sent, by the ticker's clock.
        self._waiters: dict[int, tuple[float, Done]] = {}
        self._ids = itertools.count()
        self._heard_at = ticker.clock
        self._is_probing = False
        self._probe()
        self._stream = Stream(
            "settle",
            link,
            loop,
            lambda channel, metadata: channel.dispatch.Settle(iter(self._requests.get, None), metadata=metadata),
            self._heard,
            self.end,
        )

    def send(self, request: SettleRequest, done: Done) -> None:
        request.request_id = next(self._ids)
        if not self._waiters:
            self._heard_at = self._ticker.clock
        self._waiters[request.request_id] = (self._ticker.clock, done)
        self._requests.put(request)

    def end(self, error: CallError) -> None:
        self.is_ended = True
        self._stream.cancel()
        self._requests.put(None)
        waiters, self._waiters = self._waiters, {}
        for _, done in waiters.values():
            done(error)

    def review(self) -> None:
        channel, clock = self._stream.channel, self._ticker.clock
        if self.is_proven and channel is not None and (channel.was_sent_away or channel is not self._link.current):
            # It would keep a connection that is waiting to be closed.
            self._link.retire(channel)
            self.end(CallError("its connection is being closed"))
        if not self._waiters:
            return
        sent_at, _ = next(iter(self._waiters.values()))
        if clock - self._heard_at >= SILENCE_SECONDS or clock - sent_at > ANSWER_SECONDS:
            if self.is_proven:
                # Its connection may be dead, and pings would take longer to show it than a lease can wait.
                self._link.retire(channel)
            self.end(CallError("the Settle stream gave no answer", grpc.StatusCode.DEADLINE_EXCEEDED))
        elif clock - self._heard_at >= PROBE_AFTER_SECONDS and not self._is_probing:
            self._probe()

    def _heard(self, response: SettleResponse) -> None:
        self.is_proven = True
        self._heard_at = self._ticker.clock
        if (waiter := self._waiters.pop(response.request_id, None)) is not None:
            waiter[1](response.failures)

    def _probe(self) -> None:
        """An empty request would be refused, so the stream is tried with an id that fails alone and at once."""

        def answered(_: Outcome) -> None:
            self._is_probing = False

        self._is_probing = True
        self.send(SettleRequest(extend=ExtendRequest(lease_ids=[""])), answered)


class SettleChannel:
    def __init__(self, link: Link, loop: Loop, ticker: Ticker) -> None:
        self._link = link
        self._loop = loop
        self._ticker = ticker
        self._stream: SettleStream | None = None
        self._tried_at = -math.inf

    @property
    def is_streaming(self) -> bool:
        stream = self._stream
        return stream is not None and stream.is_proven and not stream.is_ended

    def reconnected(self) -> None:
        """The worker has just connected, perhaps to another server, so a stream is worth another try."""
        if self.is_streaming:
            return
        self.close()
        self._tried_at = -math.inf
        self.review(may_open=True)

    def review(self, *, may_open: bool) -> None:
        stream = self._stream
        if stream is not None and not stream.is_ended:
            stream.review()
            return
        gap = MIN_STREAM_GAP_SECONDS if stream is not None and stream.is_proven else UNARY_SPELL_SECONDS
        if may_open and monotonic() - self._tried_at >= gap:
            self._stream = SettleStream(self._link, self._loop, self._ticker)
            self._tried_at = monotonic()

    def send(self, request: SettleRequest, done: Done, patience: float = ANSWER_SECONDS) -> None:
        """`patience` is for a unary call, which nothing else watches on its way through a proxy."""

        def call_alone() -> None:
            on_thread("call", self._loop, lambda: self._call(request, patience), done)

        def streamed(outcome: Outcome) -> None:
            # A stream fails as a whole, so only a call of its own shows whether this request is at fault.
            if isinstance(outcome, CallError):
                call_alone()
            else:
                done(outcome)

        if self._stream is not None and self.is_streaming:
            self._stream.send(request, streamed)
        else:
            call_alone()

    def close(self) -> None:
        if self._stream is not None:
            self._stream.end(CallError("the Settle stream was closed", grpc.StatusCode.CANCELLED))

    def _call(self, request: SettleRequest, patience: float) -> Sequence[LeaseFailure]:
        metadata, timeout = self._link.endpoint.metadata(), min(patience, ANSWER_SECONDS)
        with self._link.calling() as channel:
            if request.HasField("ack"):
                return channel.dispatch.Ack(request.ack, timeout, metadata).failures
            if request.HasField("nack"):
                return channel.dispatch.Nack(request.nack, timeout, metadata).failures
            return channel.dispatch.Extend(request.extend, timeout, metadata).failures
