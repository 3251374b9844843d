"""One value of a format that says by itself whose it is and what it measures."""

from typing import Any, NamedTuple

from lkis_stream.formats.series import Labels


class Sender(NamedTuple):
    """One of the programs that report for a stream: a resource in OTLP."""

    number: int = 1
    attributes: Labels = ()
    delta_marks: tuple[str, ...] = ()  # the labels that the channel of each of its delta sums has in its name


class Point(NamedTuple):
    stream: str  # empty if neither the record nor its key names one
    sample: dict[str, Any]  # with a name, a value, a time and labels
    is_counter: bool | None = None  # None unless the record declares it
    marks: tuple[str, ...] = ()  # as in `Series`
    sender: Sender = Sender()
