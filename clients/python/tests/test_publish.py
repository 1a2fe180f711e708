import asyncio
import pickle
import threading
from datetime import datetime, timedelta, timezone

import pytest

import sublet
from sublet import _publisher
from sublet._message import encode


@pytest.mark.parametrize(
    ("value", "fields", "words"),
    [
        ({"order": "secret"}, {}, r"value must be str, bytes or None, not dict. Write json.dumps"),
        (7, {}, "not int"),
        (None, {}, "a tombstone, and that needs a key"),
        ("secret \ud83d", {}, "half a character"),
        ("v", {"key": 7}, "key must be"),
        ("v", {"headers": {"h": 7}}, r"headers\['h'\] must be"),
        ("v", {"headers": ["ab"]}, "not a pair"),
        ("v", {"partition": -1}, "partition must be"),
        ("v", {"timestamp_ms": 1.5}, "timestamp_ms must be"),
        ("v", {"deliver_at": datetime.fromisoformat("2030-01-01")}, "no time zone"),
        ("v", {"deliver_at": 1_900_000_000}, "must be a datetime"),
        ("v", {"delay": 1, "deliver_at": datetime.now(timezone.utc)}, "Give one"),
        ("v", {"delay": timedelta(days=401)}, "delay must be at most"),
        ("v", {"delay_ms": 5}, "Did you mean 'delay'"),
    ],
)
def test_a_message_of_the_wrong_form_is_refused_before_any_call(value, fields, words):
    publisher = sublet.Publisher(server="127.0.0.1:0")
    publisher.close()
    with pytest.raises((TypeError, ValueError), match=words) as caught:
        publisher.publish("t", value, **fields)
    assert "secret" not in str(caught.value)


def test_null_empty_and_zero_are_all_sent_as_they_are():
    message = sublet.Message(b"", headers=[("h", None), ("h", "")], partition=0, timestamp_ms=0, delay=-1)
    encoded = encode(message, "")
    present = {field.name for field, _ in encoded.ListFields()}
    assert present == {"value", "headers", "partition", "timestamp_ms", "delay"}
    assert [header.HasField("value") for header in encoded.headers] == [False, True]


def test_a_scheduled_time_is_never_rounded_to_an_earlier_one():
    time = datetime.fromisoformat("2030-01-01T02:00:00.000400+02:00")
    assert encode(sublet.Message("v", deliver_at=time), "").deliver_at.ToJsonString() == "2030-01-01T00:00:00.001Z"


def test_a_partial_failure_tells_what_may_have_been_written():
    results = [sublet.Published(0, 5), sublet.Published(0, -1, "too large"), sublet.Published(1, -1, "timed out", True)]
    error = pickle.loads(pickle.dumps(sublet.PublishError(results)))
    assert (
        str(error)
        == "1 of 3 messages were not written, and 1 of 3 messages may or may not have been written. too large"
    )


def test_an_async_calls_time_includes_its_wait_for_a_thread(monkeypatch):
    now = [1000.0]
    monkeypatch.setattr(_publisher, "monotonic", lambda: now[0])
    monkeypatch.setattr(_publisher, "MAX_ASYNC_CALLS", 1)
    publisher = sublet.AsyncPublisher(server="127.0.0.1:0")
    publisher.close()

    async def main():
        gate = threading.Event()
        publisher._threads.submit(gate.wait)
        call = asyncio.create_task(publisher.publish("t", "v"))
        await asyncio.sleep(0)
        now[0] += 90
        gate.set()
        await call

    with pytest.raises(sublet.CallError, match="before it could be sent"):
        asyncio.run(main())
