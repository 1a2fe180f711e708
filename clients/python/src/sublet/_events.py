"""What a worker tells of itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from ._errors import CallError
from ._held import Verb
from ._job import Job

State = Literal["new", "running", "paused", "stopping", "stopped"]


@dataclass(frozen=True)
class Connected:
    """The server has answered a new stream."""


@dataclass(frozen=True)
class Disconnected:
    """The stream has ended or could not be opened. The worker tries again after `retry_in` seconds."""

    error: CallError
    retry_in: float


@dataclass(frozen=True)
class Idle:
    """The server has nothing for this worker. `reason` is an `IdleReason` of `sublet.v1.dispatch_pb2`."""

    reason: int
    detail: str


@dataclass(frozen=True)
class Failed:
    """The handler raised or ran out of time, or the value did not decode."""

    job: Job[Any]
    error: BaseException
    reason: str


@dataclass(frozen=True)
class Split:
    """A batch's handler raised or ran out of time, and its jobs are tried again in halves."""

    jobs: Sequence[Job[Any]]
    error: BaseException
    reason: str


@dataclass(frozen=True)
class Lost:
    """The lease of a running job has ended, so its message may go to another worker. Its value is not decoded."""

    job: Job[Any]
    reason: str


@dataclass(frozen=True)
class Stuck:
    """The number of handlers that have lost their leases and go on has changed, perhaps to 0."""

    stuck: int
    concurrency: int


@dataclass(frozen=True)
class Unsettled:
    """The server did not take a verdict. The message is not lost. Its value is not decoded."""

    job: Job[Any]
    verb: Verb
    reason: str


Event = Connected | Disconnected | Idle | Failed | Split | Lost | Stuck | Unsettled


@dataclass(frozen=True, kw_only=True)
class Status:
    state: State
    connected: bool
    #: How verdicts travel at the moment.
    settling: Literal["stream", "unary"]
    #: Handlers that are running, and those of them that have lost their leases.
    running: int
    stuck: int
    #: Leases that are waiting, running or being settled.
    held: int
    #: Since the start: each verb that the server has confirmed, "lost" and "unsettled".
    counts: dict[str, int]
