"""Exceptions as text. Reading one runs its author's code, which can raise again."""

import re
import textwrap
import traceback

#: What the server keeps of a nack's error.
MAX_REASON_CHARS = 1024
MAX_DEPTH = 5
#: Of an exception group.
MAX_PARTS = 5
MAX_TRACEBACK_CHARS = 16_384


def reason_of(error: BaseException) -> str:
    """The exception and its causes. It never raises."""
    return clip(_describe(error, set(), 0))


def text_of(given: object) -> str:
    """Whatever a handler gives as a reason. It never raises."""
    return reason_of(given) if isinstance(given, BaseException) else clip(_show(given))


def clip(text: str) -> str:
    """Protobuf refuses half a character."""
    return text[:MAX_REASON_CHARS].encode(errors="backslashreplace").decode()[:MAX_REASON_CHARS]


def traceback_of(error: BaseException) -> str:
    """For a log. A message's text can be in it, so it cannot drive a terminal, or pass for a line of the log."""
    try:
        text = "".join(traceback.format_exception(error)).rstrip()
    except BaseException:
        text = reason_of(error)
    if len(text) > MAX_TRACEBACK_CHARS:
        text = f"{text[: MAX_TRACEBACK_CHARS // 2]}\n[cut]\n{text[-MAX_TRACEBACK_CHARS // 2 :]}"
    return textwrap.indent(re.sub(r"[^\n -~]", _escape, text), "  ")


def _escape(match: re.Match[str]) -> str:
    return match[0] if match[0].isprintable() else ascii(match[0])[1:-1]


def _describe(error: BaseException, seen: set[int], depth: int) -> str:
    if id(error) in seen or depth > MAX_DEPTH:
        return ""
    seen.add(id(error))
    message = _show(error)
    own = f"{type(error).__name__}: {message}" if message else type(error).__name__
    inner, more = _inner_errors(error)
    texts = [text for each in inner if (text := _describe(each, seen, depth + 1)) and text not in own]
    causes = "; ".join([*dict.fromkeys(texts), *([f"and {more} more"] if more > 0 else [])])
    if not causes:
        return own
    # A long message must leave room for them.
    return f"{own[: max(MAX_REASON_CHARS // 2, MAX_REASON_CHARS - len(causes) - 2)]}: {causes}"


def _inner_errors(error: BaseException) -> tuple[list[BaseException], int]:
    """A group's first members and the cause, and how many members are left out."""
    try:
        group = getattr(error, "exceptions", ())
        members = list(group) if isinstance(group, tuple) else []
        cause = error.__cause__ if error.__suppress_context__ else error.__context__
        inner = [each for each in (*members[:MAX_PARTS], cause) if isinstance(each, BaseException)]
    except BaseException:
        return [], 0
    return inner, len(members) - MAX_PARTS


def _show(value: object) -> str:
    try:
        return "".join(str(value)[:MAX_REASON_CHARS])
    except BaseException:
        return f"a {type(value).__name__} that cannot be shown"
