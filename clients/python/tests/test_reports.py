import logging
import threading

import sublet
from sublet import _reports
from sublet._call import failure_of
from sublet._held import Held
from sublet._options import resolve
from sublet.v1.dispatch_pb2 import Lease


def tell(events, **options):
    reports = _reports.Reports(resolve("q", "bytes", {"server": "127.0.0.1:0", **options}, is_batch=False))
    for event in events:
        reports.tell(event)
    reports.start()
    reports.close()


def test_a_messages_text_can_neither_drive_a_terminal_nor_forge_a_line(caplog):
    try:
        raise ValueError("é \x1b[2J\u202e\r\nERROR forged")
    except ValueError as error:
        tell([sublet.Failed(sublet.Job(Held(Lease(topic="t"), 0, 0), None), *failure_of(error))])
    first, *rest = logging.Formatter().format(caplog.records[0]).split("\n")
    assert first.startswith("t-0 offset 0, attempt 0: failed: 'ValueError: é")
    assert "Traceback" in rest[0]
    assert all(line.isprintable() for line in (first, *rest))
    assert all(line.startswith("  ") for line in rest)


def test_an_outage_is_one_warning_and_its_end_another(caplog):
    away = sublet.Disconnected(sublet.CallError("refused"), 0.1)
    tell([sublet.Connected(), away, away, away, sublet.Connected()])
    assert [message.split(" to ")[0] for message in caplog.messages] == ["no connection", "connected"]


def test_a_listener_that_raises_still_gets_the_next_event(caplog):
    threads = []

    def listener(_):
        threads.append(threading.current_thread().name)
        raise SystemExit

    tell([sublet.Connected()] * 2, on_event=listener)
    assert threads == ["sublet-events"] * 2
    assert caplog.messages == ["on_event raised, on Connected"] * 2


def test_events_beyond_the_limit_are_dropped_and_counted(caplog, monkeypatch):
    monkeypatch.setattr(_reports, "MAX_WAITING_EVENTS", 3)
    heard = []
    tell([sublet.Connected()] * 10, on_event=heard.append)
    assert len(heard) == 3
    assert caplog.messages == ["7 events were dropped, because the log or on_event is too slow"]
