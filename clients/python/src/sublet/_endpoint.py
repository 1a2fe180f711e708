"""Where the server is, and how to be let in."""

import codecs
import os
import re
import ssl
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic
from typing import TypedDict
from urllib.parse import urlsplit

import grpc

from ._checks import Duration, kind_of, seconds
from ._errors import CallError
from ._reason import reason_of

DEFAULT_SERVER = "http://127.0.0.1:7468"
DEFAULT_SILENCE_SECONDS = 15
MAX_SECONDS = 2_000_000
#: Under the usual silence of a stream, which would otherwise get the blame.
TOKEN_PATIENCE_SECONDS = 10

Metadata = tuple[tuple[str, str], ...]
Pem = bytes | str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class TLS:
    """For an https server. Each is PEM, or the path of a file with PEM."""

    #: Default: the file that SUBLET_CA names, or else the public authorities.
    ca: Pem | None = None
    cert: Pem | None = None
    key: Pem | None = field(default=None, repr=False)


class ConnectionOptions(TypedDict, total=False):
    """What a worker, a publisher and `connect` all take. None is the default."""

    #: A URL, or HOST:PORT. Default: SUBLET_SERVER, or else http://127.0.0.1:7468.
    server: str | None
    #: A function is asked before every call, so it should cache. Default: SUBLET_TOKEN.
    token: str | Callable[[], str] | None
    tls: TLS | None
    #: A connection that hears nothing for this long is replaced. Default 15 s, at least 5 s.
    silence: Duration | None


class Endpoint:
    """Checked options of a connection."""

    def __init__(self, options: ConnectionOptions) -> None:
        self.url, self._target, is_secure = _locate(options.get("server"))
        silence = options.get("silence")
        self.silence = seconds("silence", DEFAULT_SILENCE_SECONDS if silence is None else silence, 5, MAX_SECONDS)
        tls = options.get("tls")
        if tls is not None and not isinstance(tls, TLS):
            raise TypeError(f"tls must be a sublet.TLS, not {kind_of(tls)}")
        if tls is not None and not is_secure:
            raise ValueError(f"tls is given, so server must start with https://, not be {self.url}")
        self._credentials = _credentials(tls or TLS()) if is_secure else None
        token = options.get("token")
        self._token = os.environ.get("SUBLET_TOKEN", "") if token is None else token
        self._asking = threading.Lock()
        if not callable(self._token):
            self.metadata()

    def open_channel(self) -> grpc.Channel:
        silence_ms = round(self.silence * 1000)
        options = [
            ("grpc.max_receive_message_length", -1),
            # With gRPC's own retries, a call that starts as the server goes away can hang: a unary one until its
            # deadline, and a stream for ever, even if cancelled.
            ("grpc.enable_retries", 0),
            # Otherwise a new channel would get the old one's connection.
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_http_proxy", 0),
            ("grpc.service_config_disable_resolution", 1),
            # Despite its name, this is how long a connection may take to be made.
            ("grpc.min_reconnect_backoff_ms", silence_ms),
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", 3000),
            ("grpc.keepalive_time_ms", silence_ms // 3),
            ("grpc.keepalive_timeout_ms", silence_ms * 2 // 3),
            ("grpc.http2.ping_timeout_ms", silence_ms * 2 // 3),
            ("grpc.http2.max_pings_without_data", 0),
        ]
        if self._credentials is None:
            return grpc.insecure_channel(self._target, options)
        return grpc.secure_channel(self._target, self._credentials, options)

    def metadata(self) -> Metadata:
        """For one call. It may run the user's function, so the control thread never asks."""
        if not callable(self._token):
            return () if self._token == "" else _bearer(self._token)
        # On a thread, since it may never answer, and one at a time, so that it then keeps only one.
        deadline = monotonic() + TOKEN_PATIENCE_SECONDS
        if self._asking.acquire(timeout=TOKEN_PATIENCE_SECONDS):
            answer: Future[Metadata] = Future()
            try:
                threading.Thread(target=self._ask, args=(self._token, answer), name="sublet-token", daemon=True).start()
            except RuntimeError:
                self._asking.release()
                raise
            if wait([answer], deadline - monotonic()).done:
                return answer.result()
        raise CallError(f"the function for the token has not answered for {TOKEN_PATIENCE_SECONDS} s")

    def _ask(self, function: Callable[[], str], answer: Future[Metadata]) -> None:
        try:
            answer.set_result(_bearer(function()))
        except BaseException as error:
            why = f"the function for the token failed: {reason_of(error)}"
            answer.set_exception(CallError(why, grpc.StatusCode.UNAUTHENTICATED))
        finally:
            self._asking.release()


def _bearer(token: object) -> Metadata:
    if not isinstance(token, str):
        raise TypeError(f"token must be a string or a plain function that gives one, not {kind_of(token)}")
    # gRPC's own error for a bad header would quote it.
    if not re.fullmatch(r"[ -~]+", token.strip()):
        raise ValueError("the token must be printable ASCII")
    return (("authorization", f"Bearer {token.strip()}"),)


def _locate(server: object) -> tuple[str, str, bool]:
    """The URL, gRPC's target, and whether it has TLS."""
    if server is None:
        server = os.environ.get("SUBLET_SERVER") or DEFAULT_SERVER
    if not isinstance(server, str):
        raise TypeError(f"server must be a URL such as {DEFAULT_SERVER}, not {kind_of(server)}")
    if "@" in server:
        raise ValueError("server must not have a user or a password. Use token")
    url = (server.strip() if "://" in server else f"http://{server.strip()}").rstrip("/")
    wrong = ValueError(f"server must be a URL such as {DEFAULT_SERVER}, with no path, not {server!r}")
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        raise wrong from None
    is_bare = not (parts.path or parts.query or parts.fragment)
    if parts.scheme not in ("http", "https") or not is_bare or not re.fullmatch(r"[\w.:%-]+", parts.hostname or ""):
        raise wrong
    host = f"[{parts.hostname}]" if "[" in parts.netloc else parts.hostname
    is_secure = parts.scheme == "https"
    return url, f"dns:///{host}:{(443 if is_secure else 80) if port is None else port}", is_secure


def _credentials(tls: TLS) -> grpc.ChannelCredentials:
    if (tls.cert is None) != (tls.key is None):
        raise ValueError("tls needs both cert and key, or neither")
    ca = _pem("tls.ca", tls.ca) or _pem("SUBLET_CA", os.environ.get("SUBLET_CA") or None)
    if ca is not None:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=ca.decode("ascii", "ignore"))
        except ssl.SSLError:
            raise ValueError("the CA's PEM has no certificate that can be read") from None
    return grpc.ssl_channel_credentials(ca, _pem("tls.key", tls.key), _pem("tls.cert", tls.cert))


def _pem(name: str, given: Pem | None) -> bytes | None:
    if given is None:
        return None
    if isinstance(given, bytes):
        text = given
    elif isinstance(given, str) and ("-----BEGIN" in given or "\n" in given):
        text = given.encode()
    else:
        try:
            text = Path(given).read_bytes()
        except OSError as error:
            # What was meant as a key must not be quoted.
            where = "" if name == "tls.key" else f" {os.fspath(given)!r}"
            raise ValueError(f"{name} names a file{where} that cannot be read: {error.strerror}") from None
    if b"-----BEGIN" not in text:
        raise ValueError(f"{name} is not PEM")
    if re.search(rb"BEGIN ENCRYPTED|Proc-Type: 4,ENCRYPTED", text):
        raise ValueError(f"{name} has a passphrase, which gRPC cannot use")
    return text.replace(codecs.BOM_UTF8, b"")
