"""Workers and publishers for Sublet, which turns Kafka topics into work queues.

import sublet

def handle(job: sublet.Job) -> None:
    print(job.value)

sublet.work("orders", handle, concurrency=32, decode="json")
"""

from ._connect import Connection, connect
from ._decode import DecodeError
from ._endpoint import TLS, ConnectionOptions
from ._errors import CallError, SubletError
from ._events import Connected, Disconnected, Event, Failed, Idle, Lost, Split, Status, Stuck, Unsettled
from ._job import Job
from ._message import Message
from ._options import BatchOptions, Options
from ._publisher import AsyncPublisher, Published, Publisher, PublishError
from ._work import work, work_batch
from ._worker import BatchWorker, Worker

__all__ = [
    "TLS",
    "AsyncPublisher",
    "BatchOptions",
    "BatchWorker",
    "CallError",
    "Connected",
    "Connection",
    "ConnectionOptions",
    "DecodeError",
    "Disconnected",
    "Event",
    "Failed",
    "Idle",
    "Job",
    "Lost",
    "Message",
    "Options",
    "PublishError",
    "Published",
    "Publisher",
    "Split",
    "Status",
    "Stuck",
    "SubletError",
    "Unsettled",
    "Worker",
    "connect",
    "work",
    "work_batch",
]
