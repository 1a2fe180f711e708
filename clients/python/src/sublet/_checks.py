"""Checks of arguments. Type hints stop nothing at run time."""

import difflib
import math
from collections.abc import Collection, Iterable
from datetime import timedelta

#: Seconds, or a timedelta.
Duration = float | timedelta


def whole(name: str, value: object, least: int, most: int) -> int:
    wanted = f"{name} must be a whole number from {least} to {most}"
    if not isinstance(value, int) or isinstance(value, bool):
        raise TypeError(f"{wanted}, not {value if isinstance(value, float) else kind_of(value)}")
    if not least <= value <= most:
        raise ValueError(f"{wanted}, not {value}")
    return value


def seconds(name: str, value: object, least: float, most: float) -> float:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if not isinstance(value, int | float) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number of seconds or a timedelta, not {kind_of(value)}")
    if not least <= value <= most:
        limits = f"at most {most:.10g}" if least == -math.inf else f"from {least:g} to {most:.10g}"
        raise ValueError(f"{name} must be {limits} seconds, not {value}")
    return float(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, not {kind_of(value)}")
    return value


def name_of(what: str, value: object) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{what} must be a name, not {kind_of(value)}")
    if not value:
        raise ValueError(f"{what} must not be empty")
    value.encode()  # Raises for half a character, which no request could carry.
    return value


def refuse_unknown(given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            meant = difflib.get_close_matches(name, known, 1)
            advice = f"Did you mean {meant[0]!r}?" if meant else f"The options are {', '.join(known)}"
            units = " Times are in seconds." if meant and name.lower().endswith("ms") else ""
            raise TypeError(f"there is no option {name!r}. {advice}{units}")


def kind_of(value: object) -> str:
    """Never the value itself, which may be a secret or a payload."""
    return "None" if value is None else type(value).__name__
