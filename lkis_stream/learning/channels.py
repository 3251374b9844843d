"""Finds the channels that a stream gains, by a look at its records every few dozen rows."""

import logging
from collections.abc import Iterable, Sequence

from lkis_stream.errors import DataError
from lkis_stream.formats.records import InputSettings
from lkis_stream.formats.records.survey import Survey
from lkis_stream.globs import matches
from lkis_stream.kafka.interface import Batch
from lkis_stream.learning.keeper import Keeper
from lkis_stream.learning.kind import Kind
from lkis_stream.learning.roster import Stream
from lkis_stream.names import fold, listing
from lkis_stream.service.settings import LearnSettings
from lkis_stream.training.data.episodes import MAX_CHANNELS

logger = logging.getLogger(__name__)

FEWER_CHANNELS = "choose fewer with learn.columns or learn.ignore"
_MOST_NAME_BYTES = 800_000  # a kind's names must fit one record
_SURVEYED_ROWS, _ROWS_BETWEEN, _ROWS_BETWEEN_UNKEPT = 2, 47, 149  # primes, so that no slow channel is always missed


def chosen(channels: Iterable[str], settings: LearnSettings) -> list[str]:
    """A pattern may give the whole name, or the metric without its labels."""

    def is_named(name: str, patterns: Sequence[str]) -> bool:
        return any(matches(fold(each), fold(own)) for each in patterns for own in {name, name.partition("{")[0]})

    wanted = (name for name in channels if not settings.columns or is_named(name, settings.columns))
    return [name for name in wanted if not is_named(name, settings.ignore)]


def are_too_many(channels: Sequence[str]) -> bool:
    return len(channels) > MAX_CHANNELS or sum(len(ascii(name)) for name in channels) > _MOST_NAME_BYTES


class ChannelWatch:
    def __init__(self, settings: LearnSettings, reading: InputSettings, keeper: Keeper) -> None:
        self._settings, self._reading, self._keeper = settings, reading, keeper
        self._full: set[Kind] = set()

    def look(self, stream: Stream, batch: Batch, records: Sequence[int]) -> list[str]:
        """Call it before the records are decoded. Returns the stream's channels whenever they have been surveyed."""
        kind, sample = stream.kind, stream.to_survey
        stream.unsurveyed += len(records)
        if stream.unsurveyed < kind.records_in_row * (_ROWS_BETWEEN if stream.history else _ROWS_BETWEEN_UNKEPT):
            return []
        wanted = _SURVEYED_ROWS * kind.records_in_row
        sample += [(batch.keys[record], batch.values[record]) for record in records[-wanted:]]
        if len(sample) < wanted:
            return []
        survey, stream.unsurveyed, stream.to_survey = Survey(self._reading), 0, []
        try:
            survey.add([value for _, value in sample], [key for key, _ in sample])
            channels = chosen(survey.channels(), self._settings)
        except DataError:
            return []  # the decoder reads what it knows of such records
        kind.counters |= survey.counters(channels)
        self.add(kind, channels, survey.statuses(channels))
        return channels

    def add(self, kind: Kind, channels: Iterable[str], statuses: Iterable[str], is_needed: bool = False) -> None:
        """What a model in service has `is_needed`, and is added whatever the limit."""
        if not (new := kind.unknown(channels)):
            return
        if is_needed or not are_too_many([*kind.channels, *new]):
            kind.set_channels([*kind.channels, *new], set(statuses) & set(new))
            self._keeper.follow_channels(kind)
            self._full.discard(kind)
        elif kind not in self._full:
            self._full.add(kind)
            message = "%s has too many channels to watch %s too; %s"
            logger.warning(message, kind.name, listing(new, 3), FEWER_CHANNELS, extra={"kind": "unlearnable"})
