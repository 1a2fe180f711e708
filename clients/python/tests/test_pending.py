import asyncio
import sqlite3
from concurrent.futures import Future

import pytest

from sublet._pending import await_all, pending_of, wait_for_futures


def failed():
    future = Future()
    future.set_exception(OSError("it ran"))
    return future


def finish(result):
    asyncio.run(await_all(wait_for_futures(pending_of(result))))


@pytest.mark.parametrize("wrap", [lambda x: {x: 1}, lambda x: {"k": [(x,)]}, lambda x: ({x}, set())])
def test_failed_work_is_found_inside_containers(wrap):
    with pytest.raises(OSError, match="it ran"):
        finish(wrap(failed()))


@pytest.mark.parametrize("lazy", [enumerate([]), [map(print, [])], (each for each in [])])
def test_lazy_work_is_refused(lazy):
    with pytest.raises(TypeError, match="may not have been done"):
        pending_of(lazy)


def test_ordinary_results_are_no_work():
    circle = []
    circle += [circle, circle]
    database = sqlite3.connect(":memory:")
    assert pending_of([circle, database.execute("select 1"), {"a": None}]) == []
    database.close()


class Row:
    def __init__(self, following):
        self.following, self.awaited = following, 0

    def __await__(self):
        self.awaited += 1
        yield from ()
        return self.following(self)


def test_a_row_that_awaits_to_itself_is_awaited_once():
    row = Row(lambda same: same)
    finish(row)
    assert row.awaited == 1


def test_an_endless_chain_of_awaitables_fails():
    with pytest.raises(TypeError, match="still to be awaited"):
        finish(Row(lambda last: Row(last.following)))
