"""A message to publish. No error here quotes a key or a value, since errors end up in logs."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from datetime import datetime
from typing import TypedDict

from ._checks import Duration, kind_of, seconds, whole
from .v1.dispatch_pb2 import Header, PublishMessage

#: Text is sent as UTF-8.
Bytes = str | bytes | bytearray | memoryview | None
Headers = Mapping[str, Bytes] | Iterable[tuple[str, Bytes]]

#: The end of the year 9999.
MAX_TIMESTAMP_MS = 253_402_300_799_999
MAX_DELAY_SECONDS = 400 * 24 * 3600


class MessageFields(TypedDict, total=False):
    """The keyword arguments of `Message` and of `publish`."""

    key: Bytes
    headers: Headers | None
    partition: int | None
    timestamp_ms: int | None
    deliver_at: datetime | None
    delay: Duration | None


@dataclass(frozen=True)
class Message:
    #: None is a tombstone, which on a compacted topic deletes its key. It needs a key or headers.
    value: Bytes
    _: KW_ONLY
    key: Bytes = None
    #: A mapping, or pairs where a name repeats.
    headers: Headers | None = None
    #: Default: chosen by the key, or each in turn.
    partition: int | None = None
    #: Milliseconds since 1970. Default now.
    timestamp_ms: int | None = None
    #: No worker gets it before this time, which has a time zone and is at most 400 days ahead.
    deliver_at: datetime | None = None
    #: The same, counted from now by the server's clock.
    delay: Duration | None = None


def encode(message: Message, place: str) -> PublishMessage:
    """`place` names the message in errors."""
    encoded = PublishMessage(
        key=_bytes(message.key, f"{place}key"),
        value=_bytes(message.value, f"{place}value"),
        headers=_headers(message.headers, f"{place}headers"),
    )
    # None is also what a failed lookup gives.
    if message.value is None and message.key is None and not encoded.headers:
        raise ValueError(f"{place}value is None, which is a tombstone, and that needs a key or headers")
    if message.partition is not None:
        encoded.partition = whole(f"{place}partition", message.partition, 0, 2**31 - 1)
    if message.timestamp_ms is not None:
        encoded.timestamp_ms = whole(f"{place}timestamp_ms", message.timestamp_ms, 0, MAX_TIMESTAMP_MS)
    if message.deliver_at is not None and message.delay is not None:
        raise ValueError(f"{place}deliver_at and {place}delay are both given. Give one")
    if message.deliver_at is not None:
        encoded.deliver_at.FromMilliseconds(_milliseconds(message.deliver_at, f"{place}deliver_at"))
    if message.delay is not None:
        delay = seconds(f"{place}delay", message.delay, -math.inf, MAX_DELAY_SECONDS)
        encoded.delay.FromMilliseconds(math.ceil(max(0, delay) * 1000))
    return encoded


def _milliseconds(time: object, place: str) -> int:
    if not isinstance(time, datetime):
        raise TypeError(f"{place} must be a datetime, not {kind_of(time)}")
    if time.utcoffset() is None:
        raise ValueError(f"{place} has no time zone. For local time, write time.astimezone()")
    return min(MAX_TIMESTAMP_MS, max(0, math.ceil(round(time.timestamp() * 1000, 3))))


def _bytes(given: object, place: str) -> bytes | None:
    if given is None:
        return None
    if isinstance(given, bytes | bytearray | memoryview):
        return bytes(given)
    if not isinstance(given, str):
        advice = "json.dumps(data)" if isinstance(given, dict | list) else "str(data)"
        advice = "publish_many(topic, messages)" if isinstance(given, Message) else advice
        raise TypeError(f"{place} must be str, bytes or None, not {kind_of(given)}. Write {advice}")
    try:
        return given.encode()
    except UnicodeEncodeError:
        raise ValueError(f"{place} has half a character, so it cannot be sent as UTF-8") from None


def _headers(given: object, place: str) -> list[Header]:
    if given is None:
        return []
    form = 'Write headers as {"name": "value"} or [("name", "value")]'
    pairs = given.items() if isinstance(given, Mapping) else given
    if not isinstance(pairs, Iterable) or isinstance(pairs, str | bytes):
        raise TypeError(f"{place} is {kind_of(given)}. {form}")
    headers = []
    for index, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not isinstance(pair[0], str):
            raise TypeError(f"{place}[{index}] is not a pair of a name and a value. {form}")
        headers.append(Header(key=pair[0], value=_bytes(pair[1], f"{place}[{pair[0]!r}]")))
    return headers
