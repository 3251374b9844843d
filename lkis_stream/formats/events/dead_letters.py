"""Records that could not be scored, with the reason."""

import msgspec

from lkis_stream.formats.events.common import VERSION, RecordAddress

MAX_DETAIL_CHARACTERS = 500


class DeadLetter(msgspec.Struct):
    """An input record as it came, so that it can be mended and sent again. The rest travels in headers."""

    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes]]


def dead_letter(
    key: bytes | None, value: bytes | None, reason: str, detail: str, topic: str, source: RecordAddress, max_bytes: int
) -> DeadLetter:
    """Key and value are cut to `max_bytes` together: a record that the broker refuses would block its partition."""
    fields = {
        "version": VERSION,
        "reason": reason,
        "detail": detail[:MAX_DETAIL_CHARACTERS],
        "topic": topic,
        "partition": source.partition,
        "offset": source.offset,
    }
    size = len(key or b"") + len(value or b"")
    if size > max_bytes:
        fields["truncated_from"] = size
        key = key and key[: max_bytes // 2]
        value = value and value[: max_bytes - len(key or b"")]
    headers = [(f"lkis.{name}", str(field).encode(errors="backslashreplace")) for name, field in fields.items()]
    return DeadLetter(key, value, headers)
