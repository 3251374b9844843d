"""A record's value as the codecs see it."""

import re
from functools import cached_property

from lkis_stream.formats.encodings import LENIENT, marked_encoding
from lkis_stream.formats.input_settings import InputSettings

NOT_MINE = object()  # a codec's answer to another format. None is a document: JSON's null.
CONTROL = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1a\x1c-\x1f]")
# A magic byte, then the schema's id. Apicurio's has eight bytes, and Glue's follows a byte that says "not compressed".
_FRAME_LENGTHS = {b"\x00": 5, b"\x01": 17}
APICURIO, GLUE, ZIPPED_GLUE = b"\0" * 6, b"\x03\x00", b"\x03\x05"


def frame_length(raw: bytes) -> int:
    if raw[:1] > b"\x03":
        return 0
    return 9 if raw.startswith(APICURIO) else 18 if raw.startswith(GLUE) else _FRAME_LENGTHS.get(raw[:1], 0)


class Payload:
    def __init__(self, raw: bytes, settings: InputSettings) -> None:
        self.raw, self.settings = raw, settings
        self.body = raw[frame_length(raw) :]
        self.is_framed = len(self.body) < len(raw)

    @cached_property
    def text(self) -> str | None:
        """The body without the space around it, or None if it is binary."""
        body, encoding = self.body, marked_encoding(self.body)
        if encoding is None:
            body = body.rstrip(b"\0") if body.rstrip(b"\0").endswith((b"}", b"]")) else body  # a C string's terminator
            if CONTROL.search(body) or body.startswith(b"\x1f\x8b"):
                return None
        return body.decode(encoding or "utf-8", LENIENT).strip()

    @property
    def plain_text(self) -> str:
        """For formats that are never framed. Empty unless the whole value is text."""
        return "" if self.is_framed else self.text or ""
