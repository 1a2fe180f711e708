"""What a Python handler can do at its worst, and the words that its nack must have. With None, the job is acked."""

import asyncio
import pickle
import sys


def raising(make):
    def act(_):
        raise make()

    return act


class UnprintableError(Exception):
    def __str__(self):
        raise SystemExit("a trap")


class FalsyError(Exception):
    def __bool__(self):
        return False


class TrappedError(Exception):
    def __getattr__(self, name):
        raise OSError("a trap")


def caused(error, cause):
    error.__cause__ = cause
    return error


def circle():
    first = ValueError("round")
    return caused(first, caused(KeyError("and round"), first))


def while_handling(_):
    try:
        return {}["sku"]
    except KeyError:
        raise OSError("no fallback")  # noqa: B904


def recurse(job):
    recurse(job)


MISBEHAVIOURS = {
    "sys.exit": (lambda _: sys.exit(3), ["SystemExit: 3"]),
    "KeyboardInterrupt": (raising(KeyboardInterrupt), ["KeyboardInterrupt"]),
    "CancelledError": (raising(asyncio.CancelledError), ["CancelledError"]),
    "GeneratorExit": (raising(GeneratorExit), ["GeneratorExit"]),
    "StopIteration": (raising(StopIteration), ["StopIteration"]),
    "MemoryError": (raising(MemoryError), ["MemoryError"]),
    "endless recursion": (recurse, ["RecursionError"]),
    "an exception that cannot be shown": (raising(UnprintableError), ["UnprintableError"]),
    "an exception that is false": (raising(lambda: FalsyError("no")), ["FalsyError: no"]),
    "an exception whose attributes raise": (raising(lambda: TrappedError("why")), ["TrappedError: why"]),
    "a circle of causes": (raising(circle), ["round: KeyError: 'and round'"]),
    "an exception while handling another": (while_handling, ["no fallback: KeyError: 'sku'"]),
    "a long message and a cause": (
        raising(lambda: caused(OSError("x" * 5_000_000), OSError("disk"))),
        ["x: OSError: disk"],
    ),
    "half a character": (raising(lambda: ValueError("cut \ud83d")), ["cut \\ud83d"]),
    "a reject with an exception": (lambda job: job.reject(caused(OSError("no"), OSError("why"))), ["no: OSError: why"]),
    "a reject with None": (lambda job: job.reject(None), ["None"]),
    "a retry with no number": (lambda job: job.retry(delay="soon"), ["delay must be"]),
    "a retry with NaN": (lambda job: job.retry(delay=float("nan")), ["delay must be"]),
    "a retry in a year": (lambda job: job.retry(delay=365 * 86400), ["delay must be at most"]),
    "a retry in the past": (lambda job: job.retry(delay=-5), ["asked for a retry"]),
    "a delay in the reason's place": (lambda job: job.retry(5), ["delay="]),
    "a pickled job": (pickle.dumps, ["Send job.value"]),
    "headers that are emptied": (lambda job: job.headers.clear(), None),
}
