"""How a message's value reaches the handler."""

import inspect
import json
from collections.abc import Callable
from typing import Any, Literal

from google.protobuf.message import DecodeError as ProtobufError

from ._checks import kind_of
from ._errors import SubletError
from ._reason import reason_of

Decode = Literal["bytes", "text", "json"] | Callable[[bytes], object] | type
Decoder = Callable[[bytes | None], object]

MAX_ISSUES = 5
#: Pydantic's validators that want parsed JSON. Given bytes, they would have every message rejected.
TAKE_PARSED_JSON = {"model_validate", "validate_python", "model_validate_strings", "validate_strings", "parse_obj"}


class DecodeError(SubletError):
    """A value can never be handled, whoever tries, so its message is rejected."""


def decoder_for(decode: object) -> Decoder | None:
    """None leaves the bytes as they are."""
    wanted = 'decode must be "bytes", "text", "json" or a plain function that takes bytes'
    if decode is None or isinstance(decode, str):
        if decode not in (None, "bytes", "text", "json"):
            raise ValueError(f"{wanted}, not {decode!r}")
        return {"text": _text, "json": _json}.get(decode or "bytes")
    if not callable(decode) or inspect.iscoroutinefunction(decode):
        raise TypeError(f"{wanted}, not {'an async function' if callable(decode) else kind_of(decode)}")
    if isinstance(decode, type):
        if not hasattr(decode, "model_validate_json"):
            name = decode.__name__
            raise TypeError(f"{wanted}. {name} is no pydantic model, so write a function that makes a {name} of bytes")
        return _checked(decode.model_validate_json)
    if getattr(decode, "__name__", None) in TAKE_PARSED_JSON:
        return _checked(lambda value: decode(_json(value)))
    return _checked(decode)


def _text(value: bytes | None) -> str | None:
    try:
        return None if value is None else value.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise DecodeError("the value is not UTF-8 text") from None


def _refuse_constant(name: str) -> None:
    raise ValueError(name)


_parse_json = json.JSONDecoder(parse_constant=_refuse_constant).decode


def _json(value: bytes | None) -> object:
    text = _text(value)
    try:
        return None if text is None else _parse_json(text)
    except ValueError:
        raise DecodeError("the value is not JSON") from None
    except RecursionError:
        raise DecodeError("the value is nested too deeply") from None


def _checked(decode: Callable[[bytes], object]) -> Decoder:
    """Any other exception may be the decoder's own trouble, such as a registry that is away, and is retried."""

    def run(value: bytes | None) -> object:
        if value is None:
            raise DecodeError("the value is null (a tombstone), and decode needs bytes")
        try:
            return decode(value)
        except (ValueError, ProtobufError) as error:
            raise DecodeError(f"the value does not fit the schema: {_issues_of(error)}") from None

    return run


def _issues_of(error: Exception) -> str:
    """Pydantic's own message quotes the payload, so its list of issues is used."""
    list_issues: Any = getattr(error, "errors", None)
    try:
        issues = [(".".join(map(str, issue["loc"])), issue["msg"]) for issue in list_issues()[:MAX_ISSUES]]
    except Exception:
        return reason_of(error)
    return "; ".join(f"{where}: {what}" if where else what for where, what in issues)
