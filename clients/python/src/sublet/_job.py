"""What a handler is given."""

import math
import threading
from typing import Any, Generic, NoReturn, Protocol, cast

from typing_extensions import TypeVar

from ._checks import Duration, seconds
from ._held import ACK, RELEASE, Held, Verdict
from ._reason import text_of

Value_co = TypeVar("Value_co", covariant=True, default=Any)

MAX_DELAY_SECONDS = 30 * 24 * 3600

#: Notified whenever any job is interrupted, which is too rare to be worth a lock for each job.
interruptions = threading.Condition()


class CallState(Protocol):
    """What a job needs of the call that it is in."""

    timeout: str | None
    may_be_cut_short: bool


class Job(Generic[Value_co]):
    """One attempt at one message.

    Returning from the handler acks it, and raising retries it. `retry`, `reject`, `release` and `ack` decide
    otherwise. The first of those wins, and takes effect when the handler ends.
    """

    __slots__ = ("_call", "_held", "_value", "_verdict")
    #: Unset until it is decoded or asked for.
    _value: Value_co

    def __init__(self, held: Held, call: CallState | None) -> None:
        self._held = held
        self._call = call
        self._verdict: Verdict | None = None

    @property
    def value(self) -> Value_co:
        """As `decode` gives it. With "bytes", "text" and "json", a tombstone is None."""
        try:
            return self._value
        except AttributeError:
            self._value = cast(Value_co, self.raw_value)
            return self._value

    @property
    def raw_value(self) -> bytes | None:
        lease = self._held.lease
        return lease.value or (b"" if lease.HasField("value") else None)

    @property
    def key(self) -> bytes | None:
        lease = self._held.lease
        return lease.key if lease.HasField("key") else None

    @property
    def headers(self) -> list[tuple[str, bytes | None]]:
        """In order, repeats included. `dict(job.headers)` has the last of each name."""
        return [(each.key, each.value if each.HasField("value") else None) for each in self._held.lease.headers]

    @property
    def topic(self) -> str:
        return self._held.lease.topic

    @property
    def partition(self) -> int:
        return self._held.lease.partition

    @property
    def offset(self) -> int:
        return self._held.lease.offset

    @property
    def timestamp_ms(self) -> int:
        """The message's Kafka timestamp, in milliseconds since 1970. It is -1 when there is none."""
        return self._held.lease.timestamp_ms

    @property
    def attempt(self) -> int:
        """From 1."""
        return self._held.lease.attempt

    @property
    def interrupted(self) -> str | None:
        """Why the handler should stop: the lease is lost or time is up. Otherwise None.

        A handler that has been told so and then returns is not acked, since it may have stopped short.
        """
        call = self._call
        why = self._held.lost or (call and call.timeout)
        if why and call:
            call.may_be_cut_short = True
        return why or None

    def wait(self, timeout: Duration | None = None) -> bool:
        """Sleeps, but wakes as soon as the job is interrupted. Returns whether it is. Not for async handlers."""
        most = None if timeout is None else seconds("timeout", timeout, -math.inf, threading.TIMEOUT_MAX)
        with interruptions:
            return interruptions.wait_for(lambda: self.interrupted is not None, most)

    def retry(self, reason: object = None, *, delay: Duration | None = None) -> None:
        """Tries again later: after `delay`, which is at most 30 days, or else after the queue's backoff."""
        if isinstance(reason, int | float) or hasattr(reason, "total_seconds"):
            raise TypeError("the first argument of retry is a reason. Write job.retry(delay=…)")
        delay_ms = None
        if delay is not None:
            delay_ms = math.ceil(max(0, seconds("delay", delay, -math.inf, MAX_DELAY_SECONDS)) * 1000)
        self._decide(Verdict("retry", "the handler asked for a retry" if reason is None else text_of(reason), delay_ms))

    def reject(self, reason: object = "the handler rejected it") -> None:
        """Sends the message to the dead-letter topic."""
        self._decide(Verdict("reject", text_of(reason)))

    def release(self) -> None:
        """Gives the message back with no attempt used. It is ready again at once, so pause the worker too."""
        self._decide(RELEASE)

    def ack(self) -> None:
        """Counts the job as done even if the handler then raises, as for one job of a batch."""
        self._decide(ACK)

    def _decide(self, verdict: Verdict) -> None:
        # What a handler says after its time is up may be about work that it has cut short.
        if self._verdict is None and not (self._call and self._call.timeout):
            self._verdict = verdict

    def __repr__(self) -> str:
        return f"<Job {self.topic}-{self.partition} offset {self.offset}, attempt {self.attempt}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Job cannot be copied or sent to another process. Send job.value")
