"""The generated clients, on a channel that is tuned for Sublet."""

from collections.abc import Callable
from typing import Any, NamedTuple

import grpc
from typing_extensions import Self, Unpack

from ._checks import refuse_unknown
from ._endpoint import ConnectionOptions, Endpoint
from .v1.admin_pb2_grpc import AdminServiceStub
from .v1.dispatch_pb2_grpc import DispatchServiceStub


class Connection:
    """Its calls raise `grpc.RpcError`, and have a deadline only if they are given a `timeout`."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._channel = endpoint.open_channel()
        signed = grpc.intercept_channel(self._channel, _Signer(endpoint))
        self.admin = AdminServiceStub(signed)
        self.dispatch = DispatchServiceStub(signed)

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def connect(**options: Unpack[ConnectionOptions]) -> Connection:
    """Gives `admin` and `dispatch`, whose messages are in `sublet.v1`. It connects at the first call."""
    refuse_unknown(options, ConnectionOptions.__annotations__)
    return Connection(Endpoint(options))


class _Details(NamedTuple):
    method: str
    metadata: tuple[tuple[str, str | bytes], ...]
    timeout: float | None
    credentials: object
    wait_for_ready: bool | None
    compression: object


class _Signer(grpc.UnaryUnaryClientInterceptor, grpc.UnaryStreamClientInterceptor, grpc.StreamStreamClientInterceptor):
    """Adds the token. gRPC's own call credentials need TLS."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint

    def _sign(self, continuation: Callable[[Any, Any], Any], details: Any, request: Any) -> Any:
        metadata = (*(details.metadata or ()), *self._endpoint.metadata())
        rest = (details.timeout, details.credentials, details.wait_for_ready, details.compression)
        return continuation(_Details(details.method, metadata, *rest), request)

    intercept_unary_unary: Any = _sign
    intercept_unary_stream: Any = _sign
    intercept_stream_stream: Any = _sign
