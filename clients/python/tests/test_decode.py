import pydantic
import pytest

from sublet import DecodeError
from sublet._decode import decoder_for
from sublet.v1.dispatch_pb2 import Header


class Order(pydantic.BaseModel):
    quantity: int


ADAPTER = pydantic.TypeAdapter(Order)
VALIDATORS = [
    Order.model_validate_strings,
    Order,
    Order.model_validate_json,
    Order.model_validate,
    ADAPTER.validate_json,
    ADAPTER.validate_python,
]


@pytest.mark.parametrize("validator", VALIDATORS)
def test_each_of_pydantics_validators_decodes_json(validator):
    assert decoder_for(validator)(b'{"quantity": "3"}') == Order(quantity=3)


@pytest.mark.parametrize("validator", VALIDATORS)
def test_a_value_that_does_not_fit_is_named_by_its_field_and_not_quoted(validator):
    with pytest.raises(DecodeError, match="does not fit the schema: quantity: Input should be") as caught:
        decoder_for(validator)(b'{"quantity": "secret"}')
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    ("decode", "value", "words"),
    [
        ("json", b"NaN", "not JSON"),
        ("json", b"", "not JSON"),
        ("json", b"[" * 1_000_000, "nested too deeply"),
        ("json", "{}".encode("utf-16"), "not UTF-8"),
        ("text", b"\xff", "not UTF-8"),
        (Order, None, "tombstone"),
        (Header.FromString, b"\xff", "does not fit"),
    ],
    ids=lambda given: repr(given)[:20],
)
def test_a_value_that_can_never_be_handled_is_rejected(decode, value, words):
    with pytest.raises(DecodeError, match=words):
        decoder_for(decode)(value)


def test_json_keeps_large_numbers_and_skips_a_byte_order_mark():
    assert decoder_for("json")(b"\xef\xbb\xbf[9007199254740993]") == [9007199254740993]


def test_a_decoders_own_trouble_is_not_blamed_on_the_value():
    def from_registry(_):
        raise ConnectionError("the registry is away")

    with pytest.raises(ConnectionError):
        decoder_for(from_registry)(b"v")
