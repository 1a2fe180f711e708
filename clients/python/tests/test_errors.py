from unittest.mock import Mock

import grpc

from sublet._errors import call_error


def test_a_refused_client_certificate_gets_a_sentence() -> None:
    text = "failed to connect to all addresses; last error: UNAVAILABLE: Unwrap failed (TSI_DATA_CORRUPTED)"
    error = Mock(spec=type("FailedCall", (grpc.RpcError, grpc.Call), {}))
    error.details.return_value = text
    error.initial_metadata.return_value = error.trailing_metadata.return_value = ()

    message = str(call_error(error))

    assert "client certificate" in message
    assert text in message
