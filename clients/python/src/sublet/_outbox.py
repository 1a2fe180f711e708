"""Batches verdicts, and sends them until the server has answered for each."""

from collections import deque
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import NamedTuple

from ._errors import CallError
from ._held import Held, Verdict
from ._loop import Loop
from ._settle import Outcome, SettleChannel
from ._stream import retry_delay
from .v1 import dispatch_pb2 as pb

#: How long a verdict is retried before it is reported as unsettled.
PATIENCE_SECONDS = 60.0
#: As unary calls, each takes a thread.
MAX_REQUESTS_OUT = 64
MAX_IDS = 10_000
RETRIABLE = (pb.LEASE_FAILURE_REASON_UNAVAILABLE, pb.LEASE_FAILURE_REASON_NOT_COMMITTED)
ACTIONS = {"retry": pb.NACK_ACTION_RETRY, "release": pb.NACK_ACTION_RELEASE, "reject": pb.NACK_ACTION_REJECT}


class Batch(NamedTuple):
    verdict: Verdict
    leases: list[Held]
    since: float
    failures: int = 0


class Outbox:
    """Every lease comes to `done` exactly once, with why its verdict did not count if it did not."""

    def __init__(
        self, channel: SettleChannel, loop: Loop, wait_for_commit: bool, done: Callable[[list[Held], str | None], None]
    ) -> None:
        self.requests_out = 0
        self._channel = channel
        self._loop = loop
        self._wait_for_commit = wait_for_commit
        self._done = done
        self._unsent: deque[Batch] = deque()
        #: Those of them that more leases can join.
        self._open: dict[Verdict, Batch] = {}
        self._is_held = False

    def add(self, leases: list[Held]) -> None:
        for held in leases:
            batch = self._open.get(held.verdict)
            if batch is None or len(batch.leases) >= MAX_IDS:
                batch = self._open[held.verdict] = Batch(held.verdict, [], monotonic())
                self._unsent.append(batch)
            batch.leases.append(held)
        self._flush()

    def hold(self, is_held: bool) -> None:
        """While it is held nothing is sent, so the server has no room to refill."""
        self._is_held = is_held
        self._flush()

    def _flush(self) -> None:
        while self._unsent and not self._is_held and self.requests_out < MAX_REQUESTS_OUT:
            batch = self._unsent.popleft()
            if self._open.get(batch.verdict) is batch:
                del self._open[batch.verdict]
            self.requests_out += 1
            self._channel.send(self._request_for(batch), partial(self._answered, batch))

    def _request_for(self, batch: Batch) -> pb.SettleRequest:
        verb, reason, delay_ms = batch.verdict
        ids = [held.lease.id for held in batch.leases]
        if verb == "ack":
            return pb.SettleRequest(ack=pb.AckRequest(lease_ids=ids, wait_for_commit=self._wait_for_commit))
        nack = pb.NackRequest(lease_ids=ids, action=ACTIONS[verb], error=reason)
        if delay_ms is not None:
            nack.delay.FromMilliseconds(delay_ms)
        return pb.SettleRequest(nack=nack)

    def _answered(self, batch: Batch, outcome: Outcome) -> None:
        self.requests_out -= 1
        is_patient = monotonic() - batch.since < PATIENCE_SECONDS
        again: list[Held] = []
        if isinstance(outcome, CallError):
            if is_patient and not outcome.is_refusal:
                again = batch.leases
            else:
                self._done(batch.leases, str(outcome))
        elif not outcome:
            self._done(batch.leases, None)
        else:
            failures = {failure.lease_id: failure for failure in outcome}
            for held in batch.leases:
                failure = failures.get(held.lease.id)
                if failure is not None and is_patient and failure.reason in RETRIABLE:
                    again.append(held)
                else:
                    self._done([held], None if failure is None else failure.message)
        if again:
            retry = batch._replace(leases=again, failures=batch.failures + 1)
            self._loop.after(retry_delay(retry.failures), partial(self._retry, retry))
        self._flush()

    def _retry(self, batch: Batch) -> None:
        self._unsent.append(batch)
        self._flush()
