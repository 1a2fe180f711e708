"""A lease, with the worker's own notes on it."""

from typing import TYPE_CHECKING, Literal, NamedTuple

from .v1.dispatch_pb2 import Lease

if TYPE_CHECKING:
    from ._call import Call

Verb = Literal["ack", "retry", "reject", "release"]


class Verdict(NamedTuple):
    verb: Verb
    reason: str = ""
    delay_ms: int | None = None


ACK = Verdict("ack")
RELEASE = Verdict("release")


class Held:
    """`stage`, `call`, `verdict` and `lost` change only under the runner's lock. The rest is the control thread's."""

    __slots__ = ("call", "duration", "expires_at", "lease", "lost", "renew_at", "since", "stage", "verdict")

    def __init__(self, lease: Lease, now: float, unread: float) -> None:
        """`unread` is how long the lease may have lain unread."""
        self.lease = lease
        self.duration = duration = lease.duration_ms / 1000
        self.stage: Literal["waiting", "running", "ended"] = "waiting"
        self.call: Call | None = None
        self.verdict = RELEASE
        #: Why the lease is lost, if it is.
        self.lost: str | None = None
        self.since = now
        #: When to extend it next, which leaves time for two more tries.
        self.renew_at = now - unread + duration / 3
        #: By this worker's reckoning.
        self.expires_at = now + duration
