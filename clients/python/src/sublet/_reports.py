"""Logs a worker's events and gives them to its listener, on a thread of their own, since both can block."""

import contextlib
import logging
import math
import threading
from queue import SimpleQueue
from time import monotonic
from typing import Any

from ._decode import DecodeError
from ._events import Connected, Disconnected, Event, Failed, Idle, Lost, Split, Stuck, Unsettled
from ._job import Job
from ._options import Settings
from ._reason import traceback_of

MAX_WAITING_EVENTS = 10_000
#: During an outage, the log is reminded this often.
REMINDER_SECONDS = 60.0
FLUSH_SECONDS = 5.0

log = logging.getLogger("sublet")


def _escape_traceback(record: logging.LogRecord) -> bool:
    """Formatters use `exc_text` if it is set. Error trackers still get `exc_info`."""
    if record.exc_info and record.exc_info[1] is not None:
        record.exc_text = traceback_of(record.exc_info[1])
    return True


log.addFilter(_escape_traceback)


class Reports:
    """Text from messages, errors and servers is logged with %r, so it cannot drive a terminal."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._events: SimpleQueue[Event | str | None] = SimpleQueue()
        self._dropped = 0
        self._complained_at = -math.inf
        self._stuck = 0
        self._thread = threading.Thread(target=self._serve, name="sublet-events", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def tell(self, event: Event) -> None:
        """It never blocks."""
        if self._events.qsize() < MAX_WAITING_EVENTS:
            self._events.put(event)
        else:
            self._dropped += 1

    def warn(self, text: str) -> None:
        self._events.put(text)

    def close(self) -> None:
        self._events.put(None)
        self._thread.join(FLUSH_SECONDS)

    def _serve(self) -> None:
        while self._pass_on(self._events.get()):
            pass

    def _pass_on(self, event: Event | str | None) -> bool:
        # A log's filter or handler can raise too.
        with contextlib.suppress(Exception):
            if self._dropped and self._events.empty():
                dropped, self._dropped = self._dropped, 0
                log.warning("%d events were dropped, because the log or on_event is too slow", dropped)
            if event is not None:
                self._log(event)
        if self._settings.on_event is not None and isinstance(event, Event):
            try:
                self._settings.on_event(event)
            except BaseException:
                with contextlib.suppress(Exception):
                    log.exception("on_event raised, on %s", type(event).__name__)
        return event is not None

    def _log(self, event: Event | str) -> None:
        queue, url = self._settings.queue, self._settings.endpoint.url
        match event:
            case str():
                log.warning("%s", event)
            case Connected():
                # Whoever saw the complaint should see its end.
                level = logging.INFO if self._complained_at == -math.inf else logging.WARNING
                self._complained_at = -math.inf
                log.log(level, "connected to %s, for queue %r", url, queue)
            case Disconnected(error):
                is_due = monotonic() - self._complained_at >= REMINDER_SECONDS
                self._complained_at = monotonic() if is_due else self._complained_at
                level = logging.WARNING if is_due else logging.DEBUG
                log.log(level, "no connection to %s, for queue %r, and trying again: %r", url, queue, str(error))
            case Idle(_, detail):
                log.debug("queue %r has nothing for this worker: %r", queue, detail)
            case Failed(job, error, reason):
                log.warning("%s: failed: %r", _name(job), reason, exc_info=_if_telling(error))
            case Split(jobs, _, reason):
                log.warning("a batch of %d jobs failed, and is tried in halves: %r", len(jobs), reason)
            case Lost(job, reason):
                log.warning("%s: the lease was lost: %r", _name(job), reason)
            case Unsettled(job, verb, reason):
                log.warning("%s: its %s did not count: %r", _name(job), verb, reason)
            case Stuck():
                self._log_stuck(event)

    def _log_stuck(self, event: Stuck) -> None:
        is_total = event.stuck == event.concurrency
        if event.stuck == 0:
            log.warning("no handler is stuck any more")
        elif self._stuck == 0 or is_total:
            log.warning(
                "%d of %d handlers still run after their leases were lost, so this worker %s. "
                "A timeout would free their places",
                event.stuck,
                event.concurrency,
                "takes no messages until one ends" if is_total else "takes fewer messages",
            )
        self._stuck = event.stuck


def _name(job: Job[Any]) -> str:
    return f"{job.topic}-{job.partition} offset {job.offset}, attempt {job.attempt}"


def _if_telling(error: BaseException) -> BaseException | None:
    """The library's own errors have no traceback that would help."""
    return None if isinstance(error, DecodeError) or error.__traceback__ is None else error
