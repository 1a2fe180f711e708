"""A connection that can be replaced while calls are under way on the old one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import grpc

from ._endpoint import Endpoint
from ._errors import CallError, call_error
from .v1.dispatch_pb2_grpc import DispatchServiceStub

#: gRPC watches a channel's state from a thread, which looks this often and fails loudly if the channel has closed.
WATCHER_SECONDS = 0.2


class Channel:
    """One of gRPC's channels, and so one connection at a time."""

    def __init__(self, endpoint: Endpoint, has_streams: bool) -> None:
        self.grpc = endpoint.open_channel()
        self.dispatch = DispatchServiceStub(self.grpc)
        self.calls = 0
        #: Whether its connection has ended or takes no more calls, as after a GOAWAY. Only streams need to know.
        self.was_sent_away = False
        self._was_ready = False
        self._has_streams = has_streams
        if has_streams:
            self.grpc.subscribe(self._note)

    def close(self) -> None:
        if not self._has_streams:
            self.grpc.close()
            return
        self.grpc.unsubscribe(self._note)
        closing = threading.Timer(5 * WATCHER_SECONDS, self.grpc.close)
        closing.daemon = True
        # If no thread can be started, the channel closes when it is collected.
        with suppress(RuntimeError):
            closing.start()

    def _note(self, state: grpc.ChannelConnectivity) -> None:
        is_ready = state is grpc.ChannelConnectivity.READY
        self.was_sent_away |= self._was_ready and not is_ready
        self._was_ready = is_ready


class Link:
    """Hands out the current channel, which is made at the first call. A retired one closes after its last call."""

    def __init__(self, endpoint: Endpoint, *, has_streams: bool = False) -> None:
        self.endpoint = endpoint
        self.current: Channel | None = None
        self._has_streams = has_streams
        self._is_closed = False
        self._lock = threading.Lock()

    def borrow(self) -> Channel:
        with self._lock:
            if self._is_closed:
                raise CallError("this client is closed", grpc.StatusCode.CANCELLED)
            if self.current is None:
                self.current = Channel(self.endpoint, self._has_streams)
            self.current.calls += 1
            return self.current

    def give_back(self, channel: Channel) -> None:
        with self._lock:
            channel.calls -= 1
            is_over = channel.calls == 0 and channel is not self.current
        if is_over:
            channel.close()

    @contextmanager
    def calling(self) -> Iterator[Channel]:
        """For one call. Any error becomes a CallError, and unless it is the server's own the channel is retired."""
        channel = self.borrow()
        try:
            yield channel
        except Exception as raised:
            error = call_error(raised)
            # Behind a balancer, one proxy may be in trouble and the others not.
            if not error.from_server:
                self.retire(channel)
            raise error from None
        finally:
            self.give_back(channel)

    def retire(self, channel: Channel | None) -> None:
        """Later calls get a new connection, unless they would already."""
        with self._lock:
            if channel is None or channel is not self.current:
                return
            self.current = None
            is_over = channel.calls == 0
        if is_over:
            channel.close()

    def close(self) -> None:
        """Calls under way go on, and no other can start."""
        with self._lock:
            self._is_closed = True
        self.retire(self.current)
