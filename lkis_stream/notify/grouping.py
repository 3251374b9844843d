"""Finds the incidents of several streams that are one fault, for a message and for the console."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

from scipy.cluster.hierarchy import DisjointSet

from lkis_stream.formats.events import AlarmEvent

_LONGEST_GAP = 120.0  # seconds between one onset and the next
_LONGEST_SPAN = 600.0  # or a large fleet's steady trickle would be one fault
_MANY = 5  # so many streams at once are no coincidence, even with no channel in common


class Onset(NamedTuple):
    """How an incident began."""

    id: str
    stream: str
    cause: str
    time: float  # NaN where it is unknown
    channels: tuple[str, ...]  # those blamed, the most responsible first

    @classmethod
    def of(cls, alarm: AlarmEvent) -> Self:
        time = math.nan if alarm.started_at is None else alarm.started_at
        return cls(alarm.id, alarm.stream, alarm.cause, time, tuple(channel.name for channel in alarm.channels))


@dataclass(frozen=True)
class Group:
    members: tuple[Onset, ...]  # in the order in which they began

    @property
    def first(self) -> Onset:
        return self.members[0]

    @property
    def has_leader(self) -> bool:
        """Otherwise `first` is only the first by name of those that began at once."""
        others = (member for member in self.members if member.stream != self.first.stream)
        return next((member.time > self.first.time for member in others), False)

    @property
    def streams(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(member.stream for member in self.members))

    @property
    def shared_channels(self) -> tuple[str, ...]:
        """Those blamed in most of the incidents, the commonest first."""
        counts = Counter(channel for member in self.members for channel in dict.fromkeys(member.channels))
        return tuple(channel for channel, count in counts.most_common() if 2 * count > len(self.members))


def group_incidents(onsets: Iterable[Onset]) -> list[Group]:
    """Each onset is in one group, perhaps alone. The order in which they are given does not matter."""
    ordered = sorted(onsets, key=_order)
    by_cause = defaultdict(list)
    for onset in ordered:
        by_cause[onset.cause].append(onset)
    groups = [group for same in by_cause.values() for wave in _waves(same) for group in _faults(wave)]
    return sorted(groups, key=lambda group: _order(group.first))


def _order(onset: Onset) -> tuple[float, str, str]:
    return onset.time if math.isfinite(onset.time) else math.inf, onset.stream, onset.id


def _waves(ordered: list[Onset]) -> Iterator[list[Onset]]:
    wave = ordered[:1]
    for onset in ordered[1:]:
        if not (onset.time - wave[-1].time <= _LONGEST_GAP and onset.time - wave[0].time <= _LONGEST_SPAN):
            yield wave
            wave = []
        wave.append(onset)
    yield wave


def _faults(wave: list[Onset]) -> Iterator[Group]:
    groups = _linked_by_channels(wave)
    large = [group for group in groups if len(group.streams) >= _MANY]
    small = [group for group in groups if len(group.streams) < _MANY]
    rest = Group(tuple(sorted((member for group in small for member in group.members), key=_order)))
    for group in (*large, *([rest] if len(rest.streams) >= _MANY else small)):
        # Incidents that follow each other on one stream are as many faults.
        yield from [group] if len(group.streams) > 1 else (Group((member,)) for member in group.members)


def _linked_by_channels(wave: list[Onset]) -> list[Group]:
    """Incidents with a channel in common, also by way of a third. Silences have none, and all go together."""
    channels = DisjointSet(name for onset in wave for name in onset.channels)
    for onset in wave:
        for name in onset.channels[1:]:
            channels.merge(onset.channels[0], name)
    linked = defaultdict(list)
    for onset in wave:
        linked[channels[onset.channels[0]] if onset.channels else None].append(onset)
    return [Group(tuple(members)) for members in linked.values()]
