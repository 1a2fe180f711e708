"""Writes messages to topics."""

import asyncio
import contextlib
import os
import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from time import monotonic
from typing import NamedTuple

import grpc
from typing_extensions import Self, Unpack

from ._checks import flag, kind_of, name_of, refuse_unknown
from ._endpoint import ConnectionOptions, Endpoint, Metadata
from ._errors import CallError, SubletError, was_not_processed
from ._link import Link
from ._message import Message, MessageFields, encode
from .v1.dispatch_pb2 import PublishRequest, PublishResponse

PUBLISH_SECONDS = 90.0
MAX_ASYNC_CALLS = 64
#: For a call that was turned away unread, as when a proxy reloads.
MAX_RESENDS = 7
#: A connection that has been quiet for this long is tried before it is trusted, with this much patience.
QUIET_SECONDS = 1.0
PROBE_SECONDS = 2.0


class Published(NamedTuple):
    """What became of one message."""

    partition: int
    #: -1 if it failed.
    offset: int
    #: Why it failed, or else empty.
    error: str = ""
    #: With an `error`: Kafka may have stored it all the same.
    in_doubt: bool = False


class PublishError(SubletError):
    """Some messages were not confirmed. `results` has one for each message, those that were written too."""

    def __init__(self, results: Sequence[Published]) -> None:
        super().__init__(results)
        self.results = results

    def __str__(self) -> str:
        failed = [result for result in self.results if result.error]
        doubtful = sum(result.in_doubt for result in failed)
        counts = ((len(failed) - doubtful, "were not written"), (doubtful, "may or may not have been written"))
        summary = ", and ".join(f"{count} of {len(self.results)} messages {fate}" for count, fate in counts if count)
        return f"{summary}. {failed[0].error}"


class Publisher:
    """Any number of threads can share one. It connects at its first call."""

    def __init__(self, **options: Unpack[ConnectionOptions]) -> None:
        refuse_unknown(options, ConnectionOptions.__annotations__)
        self._link = Link(Endpoint(options))
        self._pid = os.getpid()
        self._probing = threading.Lock()
        self._heard_at = 0.0

    def publish(self, topic: str, value: str | bytes | None, **fields: Unpack[MessageFields]) -> Published:
        """Writes one message, and returns once Kafka has confirmed it. See `Message` for the fields.

        After a CallError it may have been written, so a second call can write it twice.
        """
        return self._send(_request_for_one(topic, value, fields))[0]

    def publish_many(self, topic: str, messages: Iterable[Message], *, atomic: bool = False) -> list[Published]:
        """Writes up to 100,000 messages in one call. With `atomic`, it writes all or none."""
        return self._send(_request_for(topic, messages, atomic))

    def close(self) -> None:
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send(self, request: PublishRequest, since: float | None = None) -> list[Published]:
        deadline = (monotonic() if since is None else since) + PUBLISH_SECONDS
        if not request.messages:
            return []
        if self._pid != os.getpid() and self._heard_at:
            raise RuntimeError("this Publisher was used before the process forked, which gRPC cannot survive")
        self._pid = os.getpid()
        metadata = self._link.endpoint.metadata()
        self._make_sure_of_connection()
        response = self._call(request, metadata, deadline, MAX_RESENDS)
        self._heard_at = monotonic()
        results = [Published(each.partition, each.offset, each.error, each.in_doubt) for each in response.results]
        if any(result.error for result in results):
            raise PublishError(results)
        return results

    def _call(self, request: PublishRequest, metadata: Metadata, deadline: float, resends: int) -> PublishResponse:
        if monotonic() >= deadline:
            raise CallError("its time was up before it could be sent", grpc.StatusCode.DEADLINE_EXCEEDED)
        try:
            with self._link.calling() as channel:
                return channel.dispatch.Publish(request, deadline - monotonic(), metadata)
        except CallError as error:
            if resends == 0 or not was_not_processed(error):
                raise
        return self._call(request, metadata, deadline, resends - 1)

    def _make_sure_of_connection(self) -> None:
        """A connection can die with no reset, and a publish that fails on it cannot be repeated safely.

        gRPC has no ping to call, so a health check stands in. Any answer will do, a proxy's too.
        """
        with self._probing:
            if self._link.current is None or monotonic() - self._heard_at < QUIET_SECONDS:
                return
            with contextlib.suppress(CallError), self._link.calling() as channel:
                try:
                    channel.grpc.unary_unary("/grpc.health.v1.Health/Check", bytes, bytes)(b"", PROBE_SECONDS)
                except grpc.RpcError as error:
                    if error.code() in (grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.UNAVAILABLE):
                        self._link.retire(channel)
            self._heard_at = monotonic()


class AsyncPublisher:
    """A `Publisher` for asyncio. It makes up to 64 calls at once, on threads of its own, and further ones wait."""

    def __init__(self, **options: Unpack[ConnectionOptions]) -> None:
        self._plain = Publisher(**options)
        # Its threads end when it is collected.
        self._threads = ThreadPoolExecutor(MAX_ASYNC_CALLS, "sublet-publish")

    async def publish(self, topic: str, value: str | bytes | None, **fields: Unpack[MessageFields]) -> Published:
        """As `Publisher.publish`. A call that is cancelled may still write its message."""
        return (await self._send(_request_for_one(topic, value, fields)))[0]

    async def publish_many(self, topic: str, messages: Iterable[Message], *, atomic: bool = False) -> list[Published]:
        return await self._send(_request_for(topic, messages, atomic))

    def close(self) -> None:
        self._plain.close()

    async def _send(self, request: PublishRequest) -> list[Published]:
        return await asyncio.wrap_future(self._threads.submit(self._plain._send, request, monotonic()))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()


def _request_for_one(topic: str, value: str | bytes | None, fields: MessageFields) -> PublishRequest:
    refuse_unknown(fields, MessageFields.__annotations__)
    return PublishRequest(topic=name_of("topic", topic), messages=[encode(Message(value, **fields), "")])


def _request_for(topic: str, messages: Iterable[Message], atomic: bool) -> PublishRequest:
    request = PublishRequest(topic=name_of("topic", topic), atomic=flag("atomic", atomic))
    if not isinstance(messages, Iterable):
        raise TypeError(f"messages must be a list of sublet.Message, not {kind_of(messages)}")
    for index, message in enumerate(messages):
        if not isinstance(message, Message):
            raise TypeError(f"messages[{index}] is {kind_of(message)}. Write sublet.Message(value, key=key)")
        request.messages.append(encode(message, f"messages[{index}]."))
    return request
