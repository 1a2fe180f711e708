"""Joins a worker's parts, on the control thread."""

import math
from collections.abc import Callable, Iterator
from time import monotonic

from ._call import Call
from ._errors import CallError
from ._events import Connected, Disconnected, Idle, Lost, State, Status, Stuck, Unsettled
from ._held import Held
from ._intake import Intake
from ._job import Job
from ._keeper import Keeper
from ._link import Link
from ._loop import Loop
from ._options import Settings
from ._outbox import Outbox
from ._reports import Reports
from ._runner import WIND_DOWN_SECONDS, Runner
from ._settle import SettleChannel
from ._switching import Switching
from ._tap import Tap
from ._ticker import MIN_TICK_SECONDS, Ticker
from ._window import Window, WindowSize
from .v1.dispatch_pb2 import PullResponse


class Engine:
    """Only a running worker has a Pull stream. In every state, jobs that have started are extended and settled."""

    def __init__(self, settings: Settings) -> None:
        self.state: State = "new"
        self.loop = loop = Loop()
        self.reports = Reports(settings)
        self._settings = settings
        self._held: set[Held] = set()
        self._counts = dict.fromkeys(("ack", "retry", "reject", "release", "lost", "unsettled"), 0)
        self._stuck = 0
        #: The length of the latest lease.
        self._lease = math.inf
        #: A size that the stream should grow to as soon as it is full.
        self._growth: WindowSize | None = None
        self._refusal: CallError | None = None
        self._link = Link(settings.endpoint, has_streams=True)
        self._ticker = Ticker(loop, self._tick)
        self._switching = Switching()
        self._channel = SettleChannel(self._link, loop, self._ticker)
        outbox = Outbox(self._channel, loop, settings.wait_for_commit, self._settled)
        self.runner = Runner(settings, loop, self.reports, outbox.add)
        self._keeper = Keeper(self.runner, self._channel, self._ticker, self._lose)
        self._window = Window(settings)
        self._intake = Intake(settings, self._window.full, self._link, loop, self._ticker, self)
        self._tap = Tap(self._intake, outbox, loop, self)

    def run(self) -> None:
        """Returns once it has stopped. Raises, after running jobs have ended, if the server has refused it."""
        self.state = "running"
        self.reports.start()
        self._ticker.start()
        self._ticker.tick_within(self._settings.timeout / 4)
        self._tap.turn_on(self._unhalt)
        try:
            self.loop.run()
        finally:
            self.runner.is_halted = True
            self._switching.relax()
            self._link.close()
            self._intake.close()
            self._channel.close()
            self.state = "stopped"
            self.reports.close()
        if self._refusal is not None:
            raise self._refusal

    def status(self) -> Status:
        """From any thread."""
        return Status(
            state=self.state,
            connected=self._intake.is_connected,
            settling="stream" if self._channel.is_streaming else "unary",
            running=self.runner.running,
            stuck=self._stuck,
            held=len(self._held),
            counts=dict(self._counts),
        )

    def pause(self, then: Callable[[], object]) -> None:
        if self.state == "running":
            self.state = "paused"
        self.runner.is_halted = True
        self._tap.turn_off(then)

    def resume(self) -> None:
        if self.state == "paused":
            self.state = "running"
            self._tap.turn_on(self._unhalt)

    def stop(self) -> None:
        if self.state != "stopping":
            self.state = "stopping"
            self.pause(lambda: self.loop.drive(self._wind_up()))

    def forsake_all_but(self, calls: set[Call]) -> None:
        """An exception from a signal handler can strike between any two lines, and leave a call that nobody runs."""
        self.runner.release([held for held in self._held if held.call not in calls], even_if_running=True)

    def _unhalt(self) -> None:
        self.runner.is_halted = False

    def _wind_up(self) -> Iterator[float]:
        # Handlers whose leases are lost have been told so, and may never end.
        waits_until = math.inf
        while self._held:
            is_live = any(held.lost is None for held in self._held)
            waits_until = math.inf if is_live else min(waits_until, monotonic() + WIND_DOWN_SECONDS)
            if monotonic() >= waits_until:
                self.runner.give_up_all()
            yield MIN_TICK_SECONDS
        self.loop.stop()

    def live_lease_ids(self) -> list[str]:
        return [held.lease.id for held in self._held if held.lost is None]

    def count_live(self) -> int:
        return sum(held.lost is None for held in self._held)

    def release_waiting(self, *, only_surplus: bool) -> None:
        if not only_surplus:
            self.runner.release(self._held)
        elif self.runner.running == self._settings.concurrency:
            self.runner.release([held for held in self._held if held.stage == "waiting"])

    def connected(self) -> None:
        self._channel.reconnected()
        self.reports.tell(Connected())

    def disconnected(self, error: CallError, retry_in: float) -> None:
        self.reports.tell(Disconnected(error, retry_in))

    def refused(self, error: CallError) -> None:
        where = f"the worker for queue {self._settings.queue!r} at {self._settings.endpoint.url}"
        self._refusal = CallError(f"{where} has stopped: {error}", error.code, from_server=True)
        if self.runner.running > 0:
            self.reports.warn(f"{where} is refused, and ends once its jobs have: {str(error)!r}")
        self.stop()

    def received(self, response: PullResponse, is_open: bool) -> None:
        now = monotonic()
        unread = self._ticker.unread(now)
        if is_open and response.HasField("rate_limit"):
            self.runner.follow_rate(response.rate_limit)
        leases = [Held(lease, now, unread) for lease in response.leases]
        if leases:
            self._held.update(leases)
            self._tap.last_lease_at = now
            if self._growth is not None:
                self._tap.resize(self._growth)
            self._lease = leases[0].duration
            self._ticker.tick_within(self._lease / 10)
            (self.runner.add if is_open else self.runner.release)(leases)
        else:
            self.reports.tell(Idle(response.idle_reason, response.idle_detail))
        if lost := set(response.lost_lease_ids):
            self._lose([(held, "the server ended the lease") for held in self._held if held.lease.id in lost])

    def _tick(self, now: float) -> None:
        intake = self._intake
        intake.check_silence()
        self._channel.review(may_open=intake.is_connected)
        load = self._keeper.review(self._held, now)
        self._switching.review(self._ticker.lateness, self._lease, load.running, now)
        size = self._window.wanted(intake.size, load, now)
        self._growth = size if size.max_messages > intake.size.max_messages else None
        self._tap.resize(size)
        if load.stuck != self._stuck:
            self._stuck = load.stuck
            self.reports.tell(Stuck(load.stuck, self._settings.concurrency))
        self.runner.fill()

    def _lose(self, losses: list[tuple[Held, str]]) -> None:
        for job, reason in self.runner.lose([(held, self._with_cause(held, why)) for held, why in losses]):
            self._counts["lost"] += 1
            self.reports.tell(Lost(job, reason))

    def _settled(self, leases: list[Held], failure: str | None) -> None:
        self._held.difference_update(leases)
        verb = leases[0].verdict.verb
        if verb == "release":
            leases = [held for held in leases if held.lost is None]
        self._counts[verb if failure is None else "unsettled"] += len(leases)
        if failure is not None:
            for held in leases:
                self.reports.tell(Unsettled(Job(held, None), verb, self._with_cause(held, failure)))

    def _with_cause(self, held: Held, why: str) -> str:
        block = self._ticker.recent_block(monotonic())
        if block < held.duration / 2:
            return why
        return (
            f"{why}. No thread could run for about {block:.1f} s, and a lease lasts {held.duration:g} s: "
            "the process was frozen, or one call kept the interpreter lock"
        )
