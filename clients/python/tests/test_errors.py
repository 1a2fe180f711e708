import socket
import threading

import pytest

from sublet import CallError, Publisher
from sublet._errors import was_not_processed

GOAWAY = "GOAWAY received; Error code: 0; Debug Text: "


# The texts are those of grpcio 1.66 and 1.86.
@pytest.mark.parametrize(
    ("text", "is_unread"),
    [
        (GOAWAY, True),
        (f"Stream removed ({GOAWAY})", True),
        ("Received RST_STREAM with error code 7", True),
        ("Stream removed (RST_STREAM (Received RST_STREAM with error code 7))", True),
        ("ipv4:127.0.0.1:7468: subchannel lost all connections", True),
        (f"Stream removed (Socket closed ({GOAWAY}))", False),
        ("Socket closed", False),
        ("Received RST_STREAM with error code 2", False),
        ("Stream removed (RST_STREAM (Received RST_STREAM with error code 0))", False),
        ("Stream removed (sendmsg: Broken pipe (32))", False),
    ],
)
def test_only_a_call_that_was_turned_away_unread_may_be_sent_again(text, is_unread):
    assert was_not_processed(CallError(text)) is is_unread
    assert not was_not_processed(CallError(text, from_server=True))


def test_a_port_that_hangs_up_gets_advice_on_tls():
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def hang_up():
            with listener.accept()[0] as connection:
                connection.recv(65536)

        threading.Thread(target=hang_up, daemon=True).start()
        publisher = Publisher(server=f"127.0.0.1:{listener.getsockname()[1]}")
        with pytest.raises(CallError, match="should start with https://"):
            publisher.publish("t", "a")
        publisher.close()
