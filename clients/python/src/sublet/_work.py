"""A worker in one call. The overloads tie the handler's type to `decode`."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar, overload

from typing_extensions import Unpack

from ._call import Handler
from ._decode import Decode
from ._job import Job
from ._options import BatchOptions, Options
from ._worker import BatchWorker, Worker

Value = TypeVar("Value")


@overload
def work(
    queue: str,
    handler: Callable[[Job[bytes | None]], object],
    *,
    decode: Literal["bytes"] = "bytes",
    **options: Unpack[Options],
) -> None: ...
@overload
def work(
    queue: str, handler: Callable[[Job[str | None]], object], *, decode: Literal["text"], **options: Unpack[Options]
) -> None: ...
@overload
def work(
    queue: str, handler: Callable[[Job[Any]], object], *, decode: Literal["json"], **options: Unpack[Options]
) -> None: ...
@overload
def work(
    queue: str,
    handler: Callable[[Job[Value]], object],
    *,
    decode: type[Value] | Callable[[bytes], Value],
    **options: Unpack[Options],
) -> None: ...
def work(queue: str, handler: Handler, *, decode: Decode = "bytes", **options: Unpack[Options]) -> None:
    """Calls `handler`, which may be async, for each message of `queue`, until SIGTERM or Ctrl-C.

    Returning acks the message, and raising retries it. See `Options`, and `Worker` for more control.
    """
    Worker(queue, handler, decode=decode, **options).run()


@overload
def work_batch(
    queue: str,
    handler: Callable[[list[Job[bytes | None]]], object],
    *,
    decode: Literal["bytes"] = "bytes",
    **options: Unpack[BatchOptions],
) -> None: ...
@overload
def work_batch(
    queue: str,
    handler: Callable[[list[Job[str | None]]], object],
    *,
    decode: Literal["text"],
    **options: Unpack[BatchOptions],
) -> None: ...
@overload
def work_batch(
    queue: str, handler: Callable[[list[Job[Any]]], object], *, decode: Literal["json"], **options: Unpack[BatchOptions]
) -> None: ...
@overload
def work_batch(
    queue: str,
    handler: Callable[[list[Job[Value]]], object],
    *,
    decode: type[Value] | Callable[[bytes], Value],
    **options: Unpack[BatchOptions],
) -> None: ...
def work_batch(queue: str, handler: Handler, *, decode: Decode = "bytes", **options: Unpack[BatchOptions]) -> None:
    """As `work`, but the handler gets a list of jobs. See `BatchOptions` and `BatchWorker`."""
    BatchWorker(queue, handler, decode=decode, **options).run()
