"""gRPC's calls block, so each is made by a thread that posts what it learns to the control thread."""

import random
import threading
from collections.abc import Callable, Iterator
from typing import Generic, Protocol, TypeVar

from ._endpoint import Metadata
from ._errors import CallError, call_error
from ._link import Channel, Link
from ._loop import Loop

Response = TypeVar("Response")
Response_co = TypeVar("Response_co", covariant=True)

FIRST_RETRY_SECONDS = 0.1
MAX_RETRY_SECONDS = 3.0


def retry_delay(failures: int) -> float:
    """The wait after the given failure, counted from 1. Jitter keeps workers from all coming back at once."""
    return min(MAX_RETRY_SECONDS, FIRST_RETRY_SECONDS * 2.0 ** min(failures - 1, 10)) * random.uniform(0.5, 1)


def on_thread(name: str, loop: Loop, act: Callable[[], Response], done: Callable[[Response | CallError], None]) -> None:
    """`done` is called exactly once, later, on the control thread."""

    def run() -> None:
        try:
            loop.post(done, act())
        except Exception as error:
            loop.post(done, call_error(error))

    try:
        threading.Thread(target=run, name=f"sublet-{name}", daemon=True).start()
    except RuntimeError as error:
        loop.post(done, call_error(error))


class Responses(Protocol[Response_co]):
    def __iter__(self) -> Iterator[Response_co]: ...
    def cancel(self) -> bool: ...


class Stream(Generic[Response]):
    """A streaming call. After `cancel`, `heard` may still be called for what was on its way."""

    def __init__(
        self,
        name: str,
        link: Link,
        loop: Loop,
        begin: Callable[[Channel, Metadata], Responses[Response]],
        heard: Callable[[Response], None],
        ended: Callable[[CallError], None],
    ) -> None:
        #: The channel that it runs on, once it has begun.
        self.channel: Channel | None = None
        self._responses: Responses[Response] | None = None
        self._is_cancelled = False

        def read() -> CallError:
            metadata = link.endpoint.metadata()
            self.channel = link.borrow()
            try:
                if not self._is_cancelled:
                    self._responses = begin(self.channel, metadata)
                    if self._is_cancelled:
                        self.cancel()
                    for response in self._responses:
                        loop.post(heard, response)
            finally:
                self.cancel()
                link.give_back(self.channel)
            return CallError("the server ended the stream", from_server=True)

        on_thread(name, loop, read, ended)

    def cancel(self) -> None:
        self._is_cancelled = True
        if self._responses is not None:
            self._responses.cancel()
