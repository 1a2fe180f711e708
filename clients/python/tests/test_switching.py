import sys

import pytest

from sublet._switching import Switching


def test_the_interval_is_short_only_while_some_workers_leases_are_in_danger():
    usual, first, second = sys.getswitchinterval(), Switching(), Switching()
    first.review(lateness=0.1, lease=30, running=32, now=0)
    assert sys.getswitchinterval() == usual
    for worker in (first, second):
        worker.review(lateness=0.1, lease=3, running=32, now=0)
    first.review(lateness=0, lease=3, running=1, now=1)
    assert sys.getswitchinterval() == pytest.approx(0.00032, abs=2e-6)
    second.review(lateness=0, lease=3, running=32, now=60)
    assert sys.getswitchinterval() == usual
