"""Gives leases to handlers, never more at once than the concurrency, and turns what they do into verdicts."""

import math
import threading
from collections.abc import Callable, Iterable
from time import monotonic
from typing import Any

from ._call import Call, Failure
from ._events import Failed, Split
from ._held import RELEASE, Held, Verdict
from ._job import Job, interruptions
from ._line import Line
from ._loop import Loop
from ._options import Settings
from ._reports import Reports

#: How long a handler that has run out of time keeps its place.
WIND_DOWN_SECONDS = 5.0
#: Python cannot end a thread. Beyond this many that were given up and still run, they keep their places.
MAX_GIVEN_UP = 256
#: A handler that goes on for this long after its leases were lost is stuck.
STUCK_SECONDS = 0.5


class Runner:
    """The one place where the control thread and the handlers' threads meet.

    Whoever runs handlers calls `take` and `finish`, so a quick job costs no switch of threads. While more could start,
    one more runner of handlers is called for, through `summon`, and answers with `take(is_summoned=True)`.
    """

    def __init__(self, settings: Settings, loop: Loop, reports: Reports, ended: Callable[[list[Held]], None]) -> None:
        self.summon: Callable[[], None] = lambda: None
        #: Nothing is started while this is set. It needs no lock, so a signal handler may set it.
        self.is_halted = False
        #: How often a place has been taken.
        self.starts = 0
        self._settings = settings
        self._loop = loop
        self._reports = reports
        self._on_ended = ended
        self._lock = threading.Lock()
        self._line = Line(settings)
        #: The calls that have a place.
        self._calls: set[Call] = set()
        #: Those whose jobs have their verdicts though they still run. Past MAX_GIVEN_UP, they are in both.
        self._given_up: set[Call] = set()
        #: How many of those have no place.
        self._placeless = 0
        self._ended: list[Held] = []
        self._is_summoned = False
        self._alarm_at = math.inf

    @property
    def running(self) -> int:
        return len(self._calls)

    def add(self, leases: list[Held]) -> None:
        with self._lock:
            self._line.waiting.extend(leases)
        self.fill()

    def follow_rate(self, per_second: float) -> None:
        with self._lock:
            self._line.pace.set_rate(per_second)
        self.fill()

    def fill(self) -> None:
        """Has something started, if something can be."""
        with self._lock:
            if self._is_summoned or not self._has_work():
                return
            self._is_summoned = True
        self.summon()

    def nobody_came(self) -> None:
        """In place of an answer to `summon`. The next `fill` calls again."""
        self._is_summoned = False

    def take(self, *, is_summoned: bool = False) -> Call | None:
        with self._lock:
            if is_summoned:
                self._is_summoned = False
            if not self._has_work():
                return None
            leases = self._line.take()
            if not isinstance(leases, list):
                self._fill_after(leases)
                return None
            call = Call(leases)
            for held in leases:
                held.stage, held.call = "running", call
            self._calls.add(call)
            self.starts += 1
            return call

    def finish(self, call: Call, failure: Failure | None) -> None:
        with self._lock:
            self._placeless -= call not in self._calls
            self._calls.discard(call)
            if call in self._given_up:
                self._given_up.remove(call)
            else:
                self._conclude(call, failure)

    def failed(self, job: Job[Any], failure: Failure) -> None:
        self._reports.tell(Failed(job, failure.error, failure.reason))

    def release(self, leases: Iterable[Held], *, even_if_running: bool = False) -> None:
        """Ends those that no handler has."""
        with self._lock:
            for held in leases:
                if held.call is None or even_if_running:
                    self._end(held, RELEASE)
            self._line.drop_ended()

    def lose(self, losses: Iterable[tuple[Held, str]]) -> list[tuple[Job[Any], str]]:
        """Notes that leases are lost, and why. Returns the jobs of those that a handler has."""
        running = []
        with self._lock:
            for held, why in losses:
                if held.stage == "ended" or held.lost is not None:
                    continue
                held.lost = f"the lease was lost: {why}"
                call = held.call
                if call is None:
                    self._end(held, RELEASE)
                    continue
                running.append((Job(held, None), why))
                call.lost += 1
                if call.lost == len(call.jobs):
                    self._interrupt(call)
            self._line.drop_ended()
        self._wake_sleepers()
        return running

    def review(self, now: float) -> int:
        """Interrupts the calls whose time is up, and later gives them up. Returns how many are stuck."""
        timeout, stuck, is_news = self._settings.timeout, 0, False
        with self._lock:
            for call in list(self._calls):
                if call.timeout is None and now - call.started_at >= timeout:
                    call.timeout = f"the handler took longer than {timeout * 1000:.0f} ms"
                    self._interrupt(call)
                    is_news = True
                if call.timeout is not None and now - call.interrupted_at >= WIND_DOWN_SECONDS:
                    stuck += not self._give_up(call)
                elif call.lost == len(call.jobs):
                    stuck += now - call.interrupted_at >= STUCK_SECONDS
        if is_news:
            self._wake_sleepers()
        return stuck

    def give_up_all(self) -> None:
        with self._lock:
            for call in list(self._calls):
                call.may_be_cut_short = True
                self._give_up(call)

    def _give_up(self, call: Call) -> bool:
        """Returns whether its place is free."""
        if call not in self._given_up:
            self._given_up.add(call)
            self._conclude(call, None)
        if self._placeless >= MAX_GIVEN_UP:
            return False
        self._placeless += 1
        self._calls.remove(call)
        return True

    def _interrupt(self, call: Call) -> None:
        if call.interrupted_at == math.inf:
            call.interrupted_at = monotonic()
            if (cancel := call.cancel) is not None:
                cancel(call)

    def _wake_sleepers(self) -> None:
        with interruptions:
            interruptions.notify_all()

    def _has_work(self) -> bool:
        line = self._line
        return (
            not self.is_halted and len(self._calls) < self._settings.concurrency and bool(line.waiting or line.halves)
        )

    def _fill_after(self, wait: float) -> None:
        due_at = monotonic() + wait
        if due_at < self._alarm_at - 0.001:
            self._alarm_at = due_at
            self._loop.post(self._loop.after, wait, self._ring)

    def _ring(self) -> None:
        with self._lock:
            self._alarm_at = math.inf
        self.fill()

    def _conclude(self, call: Call, failure: Failure | None) -> None:
        if call.timeout is not None:
            failure = Failure(TimeoutError(call.timeout), call.timeout)
        undecided = []
        for job in call.jobs:
            held = job._held
            held.call = None
            verdict = call.verdict_on(job, failure)
            if verdict is None and not self.is_halted:
                undecided.append(held)
            else:
                self._end(held, verdict or RELEASE)
        if failure is not None and undecided:
            self._line.split(undecided)
            self._reports.tell(Split(call.jobs, failure.error, failure.reason))
        elif failure is not None and call.lost < len(call.jobs):
            self.failed(call.jobs[0], failure)
        # Its jobs point at it, and a circle would keep their values until a collection.
        call.jobs = []

    def _end(self, held: Held, verdict: Verdict) -> None:
        if held.stage == "ended":
            return
        held.stage, held.verdict = "ended", verdict
        if not self._ended:
            self._loop.post(self._hand_over)
        self._ended.append(held)

    def _hand_over(self) -> None:
        with self._lock:
            ended, self._ended = self._ended, []
        self._on_ended(ended)
