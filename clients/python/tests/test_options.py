import math
import threading
from datetime import timedelta

import pytest

import sublet
from sublet._endpoint import Endpoint
from sublet._options import resolve


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in ("SUBLET_SERVER", "SUBLET_TOKEN", "SUBLET_CA"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"concurency": 3}, "no option 'concurency'. Did you mean 'concurrency'"),
        ({"timeout_ms": 3}, r"Did you mean 'timeout'\? Times are in seconds"),
        ({"batch_size": 3}, "an option of work_batch"),
        ({"concurrency": 0}, "concurrency must be a whole number from 1 to 50000, not 0"),
        ({"concurrency": "8"}, "concurrency must be .*, not str"),
        ({"concurrency": True}, "not bool"),
        ({"timeout": math.nan}, "timeout must be"),
        ({"timeout": 0}, "timeout must be"),
        ({"lease": 0.01}, "lease must be from 0.1"),
        ({"silence": 1}, "silence must be from 5"),
        ({"wait_for_commit": "false"}, "True or False"),
        ({"decode": "avro"}, "decode must be .*not 'avro'"),
        ({"decode": dict}, "dict is no pydantic model"),
        ({"on_event": 7}, "on_event must be a function"),
        ({"server": "ftp://h"}, "server must be a URL"),
        ({"server": "h:port"}, "server must be a URL"),
        ({"server": "http://h/sublet"}, "with no path"),
        ({"server": "https://h", "tls": {"ca": "x"}}, "must be a sublet.TLS"),
        ({"server": "h:1", "tls": sublet.TLS()}, "must start with https://"),
        ({"server": "https://h", "tls": sublet.TLS(ca="no-such.pem")}, "tls.ca names a file 'no-such.pem'"),
        ({"server": "https://h", "tls": sublet.TLS(ca=b"0\x82")}, "tls.ca is not PEM"),
        ({"server": "https://h", "tls": sublet.TLS(ca="-----BEGIN")}, "no certificate"),
        ({"server": "https://h", "tls": sublet.TLS(cert="-----BEGIN")}, "both cert and key"),
        ({"server": "https://h", "tls": sublet.TLS(cert="-----BEGIN", key="-----BEGIN ENCRYPTED")}, "passphrase"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sublet.Worker("q", print, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"token": "secret\N{NO-BREAK SPACE}é"},
        {"token": b"secret"},
        {"server": "https://me:secret@h"},
        {"server": "https://h", "tls": sublet.TLS(cert="-----BEGIN", key="secret")},
    ],
)
def test_no_error_quotes_a_secret(options):
    with pytest.raises((TypeError, ValueError)) as caught:
        sublet.Publisher(**options)
    assert "secret" not in str(caught.value)


def test_a_generator_is_no_handler():
    def plain(job):
        yield job

    async def asynchronous(job):
        yield job

    for handler in (plain, asynchronous):
        with pytest.raises(TypeError, match="generator"):
            sublet.Worker("q", handler)


def test_defaults_are_those_of_the_manual():
    single = resolve("q", "bytes", {"concurrency": None, "timeout": timedelta(minutes=1)}, is_batch=False)
    assert (single.concurrency, single.prefetch, single.timeout, single.lease) == (10, 2, 60, None)
    batch = resolve("q", "bytes", {}, is_batch=True)
    assert (batch.concurrency, batch.batch_size, batch.prefetch, batch.max_wait) == (1, 100, 100, 0.05)


@pytest.mark.parametrize(
    ("server", "target"),
    [
        ("queue.internal:7468", "dns:///queue.internal:7468"),
        ("HTTP://h/", "dns:///h:80"),
        ("https://h", "dns:///h:443"),
        ("[::1]:7", "dns:///[::1]:7"),
        ("unix:7468", "dns:///unix:7468"),
    ],
)
def test_an_address_is_a_host_and_a_port(monkeypatch, server, target):
    monkeypatch.setenv("SUBLET_SERVER", server)
    assert Endpoint({})._target == target


def test_a_token_comes_from_the_option_or_else_the_variable(monkeypatch):
    monkeypatch.setenv("SUBLET_TOKEN", "from-the-variable\n")
    tokens = iter(["first", "second"])
    asked = Endpoint({"token": lambda: next(tokens)})
    seen = [Endpoint({}).metadata(), Endpoint({"token": ""}).metadata(), asked.metadata(), asked.metadata()]
    assert [dict(each).get("authorization") for each in seen] == [
        "Bearer from-the-variable",
        None,
        "Bearer first",
        "Bearer second",
    ]
    with pytest.raises(sublet.CallError, match="the function for the token failed") as caught:
        asked.metadata()
    assert not caught.value.is_refusal


def test_a_worker_that_is_stopped_before_it_runs_never_starts():
    worker = sublet.Worker("q", print, server="127.0.0.1:0")
    paused = worker.pause()
    worker.stop().result(0)
    paused.result(0)
    worker.run()
    assert worker.status().state == "stopped"
    with pytest.raises(RuntimeError, match="only once"):
        worker.run()


def test_a_token_function_that_hangs_is_given_up_and_named(monkeypatch):
    monkeypatch.setattr("sublet._endpoint.TOKEN_PATIENCE_SECONDS", 0.01)
    gate = threading.Event()
    endpoint = Endpoint({"token": gate.wait})
    for _ in range(2):
        with pytest.raises(sublet.CallError, match="the function for the token has not answered"):
            endpoint.metadata()
    gate.set()
