"""What a call to the server can raise, and how gRPC's errors become that."""

import re

import grpc

#: On every answer of a server, so that a client can tell it from a proxy's.
SERVER_HEADER = "sublet-server"

#: The codes of a call that would fail in the same way however often it was made.
FINAL_CODES = {
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.NOT_FOUND,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.UNAUTHENTICATED,
    grpc.StatusCode.UNIMPLEMENTED,
}

#: The first release sends no such header, and is known by the words in which it refuses a worker.
FIRST_RELEASE_REFUSALS = re.compile(
    r'^there is no queue "'
    r"|^\w+ must (be|have) (from|at most) "
    r"|^(this server needs a token|a token can have at most|the token('s| is not known| has expired))"
    r'| lacks the grant "'
)

#: How gRPC's text starts for a call that was not processed: a GOAWAY left it out, its stream was refused, or it still
#: waited for a stream when its connection ended. A GOAWAY that is named later in the text promises nothing.
NOT_PROCESSED = re.compile(
    r"(Stream removed \()?(GOAWAY received;|(RST_STREAM \()?Received RST_STREAM with error code 7\b)"
    r"|(\S+: )?subchannel lost all connections$"
)

#: By the words in gRPC's own text.
TLS_ADVICE = {
    "WRONG_VERSION_NUMBER": "the server does not speak TLS on this port, so its URL should start with http://",
    "CERTIFICATE_VERIFY_FAILED": "the server's certificate is not trusted: check tls.ca or SUBLET_CA",
    "Failed to create security handshaker": "tls.cert and tls.key cannot be used: check that they are a pair",
    # With TLS 1.3, a server refuses a client's certificate only after the handshake, and gRPC hides the alert.
    "TSI_DATA_CORRUPTED": "the server ended the TLS connection: it may need a client certificate that it trusts, "
    "so check tls.cert and tls.key",
}

#: A new connection that the other side ended. A TLS port does that to a plain client, and does not say why.
HUNG_UP = re.compile(r"^failed to connect to all addresses.*(Socket closed|Connection reset by peer)")


class SubletError(Exception):
    """The base of this library's own errors."""


class CallError(SubletError):
    """A call to the server failed, or the server refused a worker."""

    def __init__(
        self, message: str, code: grpc.StatusCode = grpc.StatusCode.UNAVAILABLE, from_server: bool = False
    ) -> None:
        super().__init__(message)
        self.code = code
        #: False if it came from the network or from a proxy.
        self.from_server = from_server

    @property
    def is_refusal(self) -> bool:
        """Whether trying again cannot help. A proxy that has lost its route uses the same codes, but that passes."""
        return self.from_server and self.code in FINAL_CODES


def was_not_processed(error: CallError) -> bool:
    return not error.from_server and NOT_PROCESSED.match(str(error)) is not None


def call_error(error: Exception) -> CallError:
    if isinstance(error, CallError):
        return error
    if not isinstance(error, grpc.RpcError) or not isinstance(error, grpc.Call):
        return CallError(f"{type(error).__name__}: {error}", grpc.StatusCode.INTERNAL)
    text = error.details() or error.code().name
    names = [name for name, _ in (*(error.initial_metadata() or ()), *(error.trailing_metadata() or ()))]
    from_server = SERVER_HEADER in names or FIRST_RELEASE_REFUSALS.search(text) is not None
    if not from_server and (status := re.search(r"http2 header with status: (\d+)", text)):
        text = f"HTTP {status[1]}, probably from a proxy and not from Sublet"
    elif not from_server and "Data frame with END_STREAM" in text:
        # A race inside gRPC loses the HTTP status of some error pages.
        text = "an answer that is not gRPC, probably from a proxy and not from Sublet"
    elif not from_server and HUNG_UP.search(text):
        advice = "if the server uses TLS, its URL should start with https://, and it may need tls.cert and tls.key"
        text = f"the connection was closed with no answer: {advice} ({text})"
    elif not from_server:
        text = next((f"{advice} ({text})" for words, advice in TLS_ADVICE.items() if words in text), text)
    return CallError(text, error.code(), from_server)
