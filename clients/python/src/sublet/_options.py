"""A worker's options, and the settings that they come to."""

import math
import os
import socket
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import cast

from ._checks import Duration, flag, kind_of, name_of, refuse_unknown, seconds, whole
from ._decode import Decoder, decoder_for
from ._endpoint import MAX_SECONDS, ConnectionOptions, Endpoint
from ._events import Event

MAX_CONCURRENCY = 50_000
#: Jobs that take this long gain nothing from a prefetch that nobody asked for.
DEFAULT_PREFETCH_WAIT_SECONDS = 1.0


class Options(ConnectionOptions, total=False):
    """The keyword arguments of `work` and `Worker`. None is the default."""

    #: Handlers at once. Default 10, or 1 for batches. Together they can have at most 50,000 jobs.
    concurrency: int | None
    #: Leases held beyond those, so that the next job is at hand. Default a quarter of them, or one batch.
    prefetch: int | None
    #: The longest that one call of the handler may run. Default: until the queue's `maxLease`.
    timeout: Duration | None
    #: The length of each lease and extension, and so how long a dead worker's jobs wait. Default: the queue's.
    lease: Duration | None
    #: Bytes of messages held at once. Default 16 MiB.
    max_bytes: int | None
    #: Keep sending each ack until Kafka has stored it. Default False.
    wait_for_commit: bool | None
    #: A label for operators. Default HOST-PID.
    worker_id: str | None
    #: Is given each event, in order, on a thread of its own.
    on_event: Callable[[Event], object] | None


class BatchOptions(Options, total=False):
    """The keyword arguments of `work_batch` and `BatchWorker`."""

    #: The most jobs in one call of the handler. Default 100.
    batch_size: int | None
    #: How long a free handler waits for its batch to fill, up to a quarter of the lease. Default 0.05 s.
    max_wait: Duration | None


@dataclass(frozen=True, kw_only=True)
class Settings:
    queue: str
    endpoint: Endpoint
    decoder: Decoder | None
    is_batch: bool
    concurrency: int
    #: 1 unless `is_batch`.
    batch_size: int
    max_wait: float
    prefetch: int
    #: How long a lease may wait for a place before the worker stops prefetching. A third of the lease is the most.
    prefetch_wait: float
    timeout: float
    lease: float | None
    max_bytes: int
    wait_for_commit: bool
    worker_id: str
    on_event: Callable[[Event], object] | None


def resolve(queue: str, decode: object, options: Mapping[str, object], *, is_batch: bool) -> Settings:
    if not is_batch and (stray := {"batch_size", "max_wait"} & options.keys()):
        raise TypeError(f"{min(stray)} is an option of work_batch and BatchWorker")
    refuse_unknown(options, ["decode", *(BatchOptions if is_batch else Options).__annotations__])
    given = {name: value for name, value in options.items() if value is not None}
    concurrency = whole("concurrency", given.get("concurrency", 1 if is_batch else 10), 1, MAX_CONCURRENCY)
    batch_size = whole("batch_size", given.get("batch_size", 100 if is_batch else 1), 1, MAX_CONCURRENCY)
    whole("batch_size times concurrency", batch_size * concurrency, 1, MAX_CONCURRENCY)
    prefetch = given.get("prefetch", batch_size if is_batch else concurrency // 4)
    on_event = given.get("on_event")
    if on_event is not None and not callable(on_event):
        raise TypeError(f"on_event must be a function, not {kind_of(on_event)}")
    return Settings(
        queue=name_of("queue", queue),
        decoder=decoder_for(decode),
        is_batch=is_batch,
        concurrency=concurrency,
        batch_size=batch_size,
        max_wait=seconds("max_wait", given.get("max_wait", 0.05), 0, MAX_SECONDS),
        prefetch=whole("prefetch", prefetch, 0, MAX_CONCURRENCY),
        prefetch_wait=math.inf if is_batch or "prefetch" in given else DEFAULT_PREFETCH_WAIT_SECONDS,
        timeout=seconds("timeout", given.get("timeout", math.inf), 0.001, math.inf),
        lease=seconds("lease", given["lease"], 0.1, MAX_SECONDS) if "lease" in given else None,
        max_bytes=whole("max_bytes", given.get("max_bytes", 2**24), 1, 2**30),
        wait_for_commit=flag("wait_for_commit", given.get("wait_for_commit", False)),
        worker_id=name_of("worker_id", given.get("worker_id", f"{socket.gethostname()}-{os.getpid()}")),
        on_event=on_event,
        endpoint=Endpoint(cast(ConnectionOptions, given)),
    )
