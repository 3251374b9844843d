"""Records that could not be scored, with the reason."""

from collections.abc import Sequence

import msgspec

from lkis_stream.formats.events.common import VERSION, RecordAddress

MAX_DETAIL_CHARACTERS = 500

Header = tuple[str, bytes | None]

_PREFIX = "lkis."
_LENGTH_BYTES = 8  # at most, before a header's name and value together


class DeadLetter(msgspec.Struct):
    """An input record as it came, so that it can be mended and sent again. The rest travels in headers."""

    key: bytes | None
    value: bytes | None
    headers: list[Header]


def dead_letter(
    key: bytes | None,
    value: bytes | None,
    reason: str,
    detail: str,
    topic: str,
    source: RecordAddress,
    max_bytes: int,
    headers: Sequence[Header] = (),
) -> DeadLetter:
    """Key, value and headers are cut to `max_bytes` together: a record that the broker refuses blocks its partition."""
    fields = {
        "version": VERSION,
        "reason": reason,
        "detail": detail[:MAX_DETAIL_CHARACTERS],
        "topic": topic,
        "partition": source.partition,
        "offset": source.offset,
    }
    own = [header for header in headers if not header[0].startswith(_PREFIX)]  # those of an earlier rejection go
    size = len(key or b"") + len(value or b"") + header_bytes(own)
    if size > max_bytes:
        fields["truncated_from"] = size
        own = own if header_bytes(own) <= max_bytes // 2 else []
        room = max_bytes - header_bytes(own)
        key = key and key[: room // 2]
        value = value and value[: room - len(key or b"")]
    added = [(_PREFIX + name, str(field).encode(errors="backslashreplace")) for name, field in fields.items()]
    return DeadLetter(key, value, [*own, *added])


def header_bytes(headers: Sequence[Header]) -> int:
    return sum(len(name.encode()) + len(value or b"") + _LENGTH_BYTES for name, value in headers)
