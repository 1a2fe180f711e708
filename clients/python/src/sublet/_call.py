"""One call of the handler, and the verdicts that follow from how it ended."""

import math
from collections.abc import Callable
from time import monotonic
from typing import Any, NamedTuple

from ._decode import DecodeError, Decoder
from ._held import ACK, RELEASE, Held, Verdict
from ._job import Job
from ._reason import clip, reason_of

Handler = Callable[[Any], object]


class Failure(NamedTuple):
    error: BaseException
    reason: str


def failure_of(error: BaseException) -> Failure:
    return Failure(error, clip(str(error)) if type(error) is DecodeError else reason_of(error))


class Call:
    """Each call has `Job`s of its own, so one that was given up has no say in a later one for the same leases."""

    __slots__ = ("cancel", "interrupted_at", "jobs", "lost", "may_be_cut_short", "started_at", "timeout")

    def __init__(self, leases: list[Held]) -> None:
        self.jobs: list[Job[Any]] = [Job(held, self) for held in leases]
        self.started_at = math.inf
        #: How many of the leases are lost.
        self.lost = 0
        #: The reason, once its time is up.
        self.timeout: str | None = None
        #: When its time was up or its last lease was lost.
        self.interrupted_at = math.inf
        #: Whether the handler has learnt of an interruption, and so could return with its work undone.
        self.may_be_cut_short = False
        #: Set while a task runs it.
        self.cancel: Callable[[Call], object] | None = None

    def begin(self, decoder: Decoder | None, failed: Callable[[Job[Any], Failure], None]) -> list[Job[Any]]:
        """Decodes the values afresh, since a handler may change them. Returns the jobs that are worth starting."""
        self.started_at = monotonic()
        ready = []
        for job in self.jobs:
            if job._held.lost is not None:
                job._decide(RELEASE)
                continue
            try:
                if decoder is not None:
                    job._value = decoder(job.raw_value)
                ready.append(job)
            except BaseException as error:
                failure = failure_of(error)
                job._decide(Verdict("reject" if type(error) is DecodeError else "retry", failure.reason))
                failed(job, failure)
        if self.timeout is None:
            return ready
        self.may_be_cut_short = True
        return []

    def verdict_on(self, job: Job[Any], failure: Failure | None) -> Verdict | None:
        """None if the call failed and the job was not alone in it, so that it may be innocent."""
        verdict = job._verdict
        # A handler that has learnt of one lost lease may have left the other jobs undone too.
        is_done = failure is None and not self.may_be_cut_short
        if job._held.lost is not None:
            # A late ack can still count. After a Seek, releasing a lost lease frees its key.
            return ACK if is_done and verdict in (None, ACK) else RELEASE
        if verdict is not None:
            return verdict
        if failure is None:
            return ACK if is_done else RELEASE
        return Verdict("retry", failure.reason) if len(self.jobs) == 1 else None
