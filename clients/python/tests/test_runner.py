"""The runner alone, with the test in the place of the handlers' threads and of the control thread."""

import random
from time import monotonic

import pytest

from sublet import _runner
from sublet._call import failure_of
from sublet._held import Held
from sublet._options import resolve
from sublet._reports import Reports
from sublet.v1.dispatch_pb2 import Lease


class Bench:
    def __init__(self, **options):
        settings = resolve("q", "bytes", options, is_batch="batch_size" in options)
        self.posted, self.ended, self.leases = [], [], []
        self.runner = _runner.Runner(settings, self, Reports(settings), self.ended.extend)

    def post(self, act, *arguments):
        self.posted.append((act, arguments))

    def add(self, count):
        new = [Held(Lease(offset=len(self.leases) + n, duration_ms=30_000), monotonic(), 0) for n in range(count)]
        self.leases += new
        self.runner.add(new)

    def start(self):
        call = self.runner.take()
        return call and (call, call.begin(None, self.runner.failed))

    def verbs(self):
        while self.posted:
            act, arguments = self.posted.pop(0)
            act(*arguments)
        return [held.verdict.verb for held in sorted(self.ended, key=lambda held: held.lease.offset)]


@pytest.mark.parametrize(("looks", "verb"), [(False, "ack"), (True, "release")])
def test_a_lost_lease_is_acked_late_only_if_the_handler_cannot_have_stopped_short(looks, verb):
    bench = Bench()
    bench.add(1)
    call, [job] = bench.start()
    assert job.interrupted is None
    bench.runner.lose([(bench.leases[0], "gone")])
    assert not looks or job.wait()
    bench.runner.finish(call, None)
    assert bench.verbs() == [verb]


def test_handlers_that_were_given_up_keep_their_places_beyond_a_limit(monkeypatch):
    monkeypatch.setattr(_runner, "MAX_GIVEN_UP", 2)
    bench = Bench(concurrency=1, timeout=1)
    bench.add(4)
    calls, stuck = [], []
    while started := bench.start():
        calls.append(started[0])
        bench.runner.review(monotonic() + 1)
        stuck.append(bench.runner.review(monotonic() + 10))
    assert (stuck, bench.verbs()) == ([0, 0, 1], ["retry"] * 3)
    bench.runner.finish(calls[0], None)
    assert bench.runner.review(monotonic() + 10) == 0
    assert bench.start()
    assert bench.verbs() == ["retry"] * 3


@pytest.mark.parametrize("seed", range(300))
def test_whatever_happens_each_lease_ends_once_and_only_finished_work_is_acked(seed):
    draw = random.Random(seed)
    concurrency = draw.randint(1, 3)
    batching = {"batch_size": draw.randint(1, 8), "max_wait": 0} if draw.random() < 0.7 else {}
    bench = Bench(concurrency=concurrency, timeout=100, **batching)
    runner, running, finished = bench.runner, [], set()

    def finish():
        call, jobs = running.pop(draw.randrange(len(running)))
        raises = draw.random() < 0.3
        stops_short = draw.random() < 0.5 and any(job.interrupted for job in jobs)
        if not raises and not stops_short:
            finished.update(job.offset for job in jobs)
        runner.finish(call, failure_of(OSError()) if raises else None)

    for _ in range(80):
        act = draw.choice(["add", "start", "start", "finish", "finish", "lose", "time", "halt"])
        if act == "add":
            bench.add(draw.randint(1, 6))
        elif act == "start" and (started := bench.start()):
            running.append(started)
        elif act == "finish" and running:
            finish()
        elif act == "lose" and bench.leases:
            runner.lose([(draw.choice(bench.leases), "gone")])
        elif act == "time" and draw.random() < 0.3:
            runner.review(monotonic() + 100)
        elif act == "halt":
            runner.is_halted = draw.random() < 0.3
        assert runner.running <= concurrency
    runner.is_halted = True
    runner.release(bench.leases)
    while running:
        finish()
    verbs = bench.verbs()
    assert sorted(held.lease.offset for held in bench.ended) == list(range(len(bench.leases)))
    assert {offset for offset, verb in enumerate(verbs) if verb == "ack"} <= finished
