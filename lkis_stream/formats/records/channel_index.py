"""Finds the channels that a series feeds, in a time that does not grow with their number."""

from collections import defaultdict
from collections.abc import Sequence

from lkis_stream.formats.series import Labels, Selectors, _parse_channel
from lkis_stream.names import loose


class ChannelIndex:
    """Looks up the few channels whose labels the series has, and lets `Selectors` choose among those."""

    def __init__(self, channels: Sequence[str]) -> None:
        self._channels = channels
        self._columns: dict[tuple[str, frozenset[tuple[str, str]]], list[int]] = defaultdict(list)
        self._label_sets: dict[str, set[frozenset[str]]] = defaultdict(set)
        for column, name in enumerate(channels):
            for metric, labels in {_parse_channel(name), (name, frozenset())}:
                self._columns[loose(metric), labels].append(column)
                self._label_sets[loose(metric)].add(frozenset(label for label, _ in labels))

    def columns(self, metric: str, labels: Labels) -> list[int]:
        key = loose(metric)
        own = {frozenset(pair for pair in labels if pair[0] in names) for names in self._label_sets.get(key, ())}
        found = sorted(column for pairs in own for column in self._columns.get((key, pairs), ()))
        if len(found) < 2:
            return found
        return [found[place] for place in Selectors([self._channels[at] for at in found]).columns(metric, labels)]
