"""One value of a format that says by itself whose it is and what it measures."""

from typing import Any, NamedTuple


class Point(NamedTuple):
    stream: str  # empty if the record names none
    sample: dict[str, Any]  # with a name, a value, a time and labels
    is_counter: bool | None = None  # None unless the record declares it
    sender: int = 1  # tells apart the programs that report for one stream
