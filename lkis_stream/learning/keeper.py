"""Decides whose rows are kept for training, and shares the memory among them."""

from collections import defaultdict
from collections.abc import Iterable

from lkis_stream.learning.history import History, row_bytes
from lkis_stream.learning.kind import Kind
from lkis_stream.learning.roster import SEEDED, Roster, Stream
from lkis_stream.service.settings import LearnSettings
from lkis_stream.times import DAY

_SAMPLE, _MOST_KEPT = 32, 512  # streams of each kind, and in all


class Keeper:
    def __init__(self, settings: LearnSettings, roster: Roster) -> None:
        self._settings, self._roster, self._fewest_rows = settings, roster, 2 * settings.min_rows
        self.kept: dict[str, Stream] = {}
        self._sample: defaultdict[Kind, list[Stream]] = defaultdict(list)  # without the suspect ones
        self._row_bytes = 0

    def offer(self, kind: Kind, streams: Iterable[Stream]) -> None:
        """Those that are sending. A kept one gives way once it has been absent for as long as it lived, or a day."""
        sample, leaving = self._sample[kind], None
        for stream in (each for each in streams if not each.history):
            is_wanted = len(sample) < _SAMPLE or self._roster.has_own_family(stream)
            if not (is_wanted and self._has_room(kind)):
                if leaving is None:
                    leaving = sorted(filter(self._may_leave, sample), key=_expiry, reverse=True)
                if leaving and _expiry(leaving[-1]) < stream.last_time:
                    self.drop(leaving.pop())
                elif sample:
                    continue
            self._keep(stream)
            sample.append(stream)

    def is_small(self, kind: Kind) -> bool:
        """Whether it has fewer streams than a sample may have."""
        return len(self._sample[kind]) < _SAMPLE

    def suspect(self, stream: Stream) -> None:
        if not stream.history and self._has_room(stream.kind):
            stream.is_suspect = True
            self._keep(stream)

    def drop(self, stream: Stream) -> None:
        if self.kept.pop(stream.name, None):
            if not stream.is_suspect:
                self._sample[stream.kind].remove(stream)
            stream.history, stream.is_suspect, stream.incidents = None, False, 0
            self._share_memory()

    def drop_silent(self) -> None:
        """Those that their kind has sent a day without, so that no model is fitted to hosts that are gone."""
        newest: defaultdict[Kind, float] = defaultdict(float)
        for stream in self._roster.streams.values():
            newest[stream.kind] = max(newest[stream.kind], stream.heard)
        for stream in [each for each in self.kept.values() if each.heard < newest[each.kind] - DAY]:
            if stream.partition != SEEDED and not self._roster.has_own_family(stream):
                self.drop(stream)

    def follow_channels(self, kind: Kind) -> None:
        """Call it when the kind's channels have changed."""
        for stream in self.kept.values():
            if stream.kind is kind and stream.history:
                stream.history.set_family(kind.family)
        self._share_memory()

    def _may_leave(self, stream: Stream) -> bool:
        return stream.partition != SEEDED and _expiry(stream) > 0 and not self._roster.has_own_family(stream)

    def _has_room(self, kind: Kind) -> bool:
        least = self._fewest_rows * (self._row_bytes + row_bytes(kind.family))
        return len(self.kept) < _MOST_KEPT and least <= self._settings.memory << 20

    def _keep(self, stream: Stream) -> None:
        stream.history = History(stream.kind.family, self._settings.max_rows)
        self.kept[stream.name] = stream
        self._share_memory()

    def _share_memory(self) -> None:
        self._row_bytes = sum(row_bytes(stream.kind.family) for stream in self.kept.values())
        rows = (self._settings.memory << 20) // max(self._row_bytes, 1)
        for history in (stream.history for stream in self.kept.values() if stream.history):
            history.most_rows = max(min(rows, self._settings.max_rows), self._fewest_rows)


def _expiry(stream: Stream) -> float:
    return stream.last_time + min(stream.last_time - stream.first_time, DAY)
