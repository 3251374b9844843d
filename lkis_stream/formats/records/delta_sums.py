"""An OTLP delta sum has no point for an interval in which nothing was counted. That is a 0, not a missing value."""

from collections.abc import Iterator, Mapping, Sequence

from lkis_stream.formats.records.otlp import DELTA, SERVICE
from lkis_stream.formats.records.points import Sender
from lkis_stream.formats.series import Labels, _parse_channel, channel_name


def marked(channel: str, labels: Labels) -> str:
    metric, own = _parse_channel(channel)
    return channel_name(metric, sorted(own.union(labels)))


class DeltaSums:
    def __init__(self, channels: Sequence[str]) -> None:
        parsed = (_parse_channel(name)[1] if DELTA[0] in name else () for name in channels)
        self.labels = {column: dict(labels) for column, labels in enumerate(parsed) if DELTA in labels}

    def idle(
        self, heard: Mapping[tuple[str, Sender], float], given: set[tuple[str, int]]
    ) -> Iterator[tuple[str, float, list[int]]]:
        """For each sender that a record has for a stream: its time, and those of its channels that were not given."""
        for (stream, sender), time in heard.items():
            if columns := [column for column in self._columns(sender) if (stream, column) not in given]:
                given.update((stream, column) for column in columns)
                yield stream, time, columns

    def _columns(self, sender: Sender) -> list[int]:
        """The channels that are this sender's, so that another's record says nothing about them."""
        attributes, marks = {SERVICE: ""} | dict(sender.attributes), dict(sender.delta_labels).keys()
        return [
            column
            for column, labels in self.labels.items()
            if labels.keys() >= marks and all(attributes.get(name, value) == value for name, value in labels.items())
        ]
