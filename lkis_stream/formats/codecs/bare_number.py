"""A single number that JSON would not take, such as +21.5, NaN or on."""

from typing import Any

from lkis_stream.formats.codecs.payload import NOT_MINE, Payload
from lkis_stream.numerals import parse_number


def decode(payload: Payload) -> Any:
    """The number stays text, so that it is read by the same rules as one in a field."""
    text = payload.plain_text
    return text if text and parse_number(text, payload.settings.decimal or ".") is not None else NOT_MINE
